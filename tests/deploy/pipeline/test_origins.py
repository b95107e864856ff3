"""Which source of geometry is believed, above all when a model meets a header."""

import json
from pathlib import Path

import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan
from support import CONE, PCA, brief_model, cluttered_scan, relative_error, scanner_folder, write_yaml

SHIFTED = load_geometry(merge(CONE, {"detector.center": 17.5}))
VIEWS = cluttered_scan(SHIFTED, 8)


@pytest.fixture
def folder(tmp_path):
    return scanner_folder(tmp_path / "scan", VIEWS)


def _edit(folder, old, new):
    (folder / "part.pca").write_text(PCA.replace(old, new))


def _geometry(folder, **options):
    """As it is stated, before the scan has its say."""
    with open_scan(folder, trust_geometry=True, **options) as scan:
        return scan.geometry


def _axis(geometry):
    return geometry.matrices[0, 0, 3]


def test_inspect_shows_where_each_value_came_from(lfbp, folder, tmp_path):
    flags = ["--geometry", write_yaml(tmp_path / "g.yaml", {"source_origin": 101}), "--set", "source_detector=202"]
    origins = json.loads(lfbp("inspect", folder, *flags, "--json").out)["origins"]
    keys = ("source_detector", "source_origin", "angles", "detector.center", "volume.shape")
    assert [origins[key] for key in keys] == [
        "flag",
        "geometry file",
        "stated by the scan",
        "header's hint",
        "default",
    ]
    assert "  detector.center: measured\n" in lfbp("inspect", folder, "--center", "auto").out


@pytest.mark.parametrize("options", [{"center": "auto"}, {"center": 17.5}, {"center": "auto", "bin": 2}], ids=str)
def test_an_axis_found_for_the_model_outranks_the_headers_hint(lfbp, folder, tmp_path, options):
    model = brief_model(tmp_path, like=folder, **options)
    _edit(folder, "CalibValue=0", "CalibValue=-1")
    lfbp("reconstruct", folder, "--model", model, "-o", tmp_path / "plain.npy")
    with open_scan(folder, **options) as scan:
        assert _axis(scan.geometry) == pytest.approx(8.5 if "bin" in options else 17.5, abs=0.2)
        expected = Reconstructor.load(model).reconstruct(scan.read())
    assert relative_error(np.load(tmp_path / "plain.npy"), expected) < 1e-5


def test_a_measured_axis_survives_a_repeated_geometry_but_yields_to_the_users_word(folder, tmp_path):
    model = brief_model(tmp_path, like=folder, geometry=CONE, center="auto")
    for options in ({"geometry": CONE}, {"geometry": folder / "part.pca"}):
        assert _geometry(folder, model=model, **options).origins["detector.center"] == "measured"
    for options in ({"center": 16}, {"set": {"detector.center": 16}}, {"geometry": {"detector": {"center": 16}}}):
        assert _axis(_geometry(folder, model=model, **options)) == pytest.approx(16)


def test_a_roll_from_set_outranks_the_one_that_is_measured(folder):
    assert _geometry(folder, center="auto", set={"detector.roll": 0.5}).description["detector"]["roll"] == 0.5


@pytest.mark.parametrize("source", ["like", "recipe"])
def test_a_model_that_only_took_a_hint_follows_the_next_one(folder, tmp_path, source):
    options = (
        {"like": folder, "trust_geometry": True}
        if source == "like"
        else {"recipe": {"geometry": folder / "part.pca"}}
    )
    model = brief_model(tmp_path, **options)
    _edit(folder, "CalibValue=0", "CalibValue=1")
    assert _axis(_geometry(folder, model=model)) == pytest.approx(16.5)


@pytest.mark.parametrize(
    "correction", [{"angles.stop": -360}, {"source_origin": 104}, {"kind": "laminography", "tilt": 4}], ids=str
)
def test_a_correction_of_the_header_holds_while_the_header_says_the_same(folder, tmp_path, correction):
    model = brief_model(tmp_path, like=folder, set=correction, trust_geometry=True)
    np.testing.assert_allclose(
        _geometry(folder, model=model).vectors, load_geometry(merge(CONE, correction)).vectors
    )
    _edit(folder, "FOD=100", "FOD=110")
    assert _geometry(folder, model=model).description["source_origin"] == 110


def test_a_released_model_keeps_its_measured_axis_and_doubts_one_of_unknown_origin(lfbp, folder, tmp_path):
    released = Path(__file__).parents[2] / "releases/825cf11"
    assert _axis(_geometry(folder, model=released / "axis-measured")) == pytest.approx(17.5, abs=0.2)
    flags = ["--model", released / "axis-given", "--allow-drift", "--trust-geometry"]
    said = lfbp("reconstruct", folder, *flags, "-o", tmp_path / "v.npy")
    assert "Warning: The header's hint moves the axis from the model's column 17.50 to 15.50" in said.err
