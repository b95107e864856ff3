import shutil

import numpy as np
import pytest
import tifffile

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from support import (
    CONE,
    FAN,
    ball_scan,
    brief_model,
    cluttered_scan,
    counts_of,
    distances,
    relative_error,
    write_folder,
    write_yaml,
)


@pytest.mark.parametrize("kind", ["cone", "vectors"])
def test_binning_thinning_and_transposing_keep_place_and_grey_value(lfbp, tmp_path, kind):
    keys = merge(
        CONE, {"angles.count": 120, "detector": {"shape": [65, 98], "pixel_size": 0.7, "center": [30, 50]}}
    )
    geometry, center = load_geometry(keys), (3, -2, 1)
    if kind == "vectors":
        keys = {
            "kind": kind,
            "vectors": geometry.vectors.tolist(),
            "detector": {"shape": [65, 98]},
            "volume": keys["volume"],
        }
    views = ball_scan(geometry, center, 4.5, 0.1)
    folder = write_folder(tmp_path / "scan", counts_of(views).swapaxes(1, 2))
    arguments = [
        "reconstruct",
        folder,
        "--geometry",
        write_yaml(tmp_path / "g.yaml", keys),
        "-o",
        tmp_path / "v.npy",
    ]
    lfbp(*arguments, refused="--transpose")
    lfbp(*arguments, "--transpose", "--bin", 3, "--every", 2)
    volume = np.load(tmp_path / "v.npy")
    assert volume[distances(geometry, center) < 2.5].mean() == pytest.approx(0.1, rel=0.02)
    weights = np.maximum(volume - 0.03, 0)
    assert np.tensordot(np.indices(volume.shape), weights, 3) / weights.sum() == pytest.approx(
        [6.5, 9.5, 14.5], abs=0.06
    )


SQUARE = merge(CONE, {"angles.count": 48, "detector": {"shape": [64, 64], "pixel_size": 1.0}})
SAMPLING = {"transpose": True, "bin": 2, "every": 2}


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A scan with a horizontal axis, a model from it, and their volume."""
    folder = tmp_path_factory.mktemp("sampled")
    scan = write_folder(folder / "scan", counts_of(cluttered_scan(load_geometry(SQUARE), 9)).swapaxes(1, 2))
    model = brief_model(folder, {"geometry": SQUARE}, like=scan, **SAMPLING)
    with open_scan(scan, geometry=SQUARE, **SAMPLING) as opened:
        return scan, model, Reconstructor.load(model).reconstruct(opened.read())


@pytest.mark.parametrize("flags", [[], ["--bin", 2], ["--transpose", "--bin", 2, "--every", 2]], ids=str)
def test_a_model_reads_a_scan_as_its_own_was_read(lfbp, trained, tmp_path, flags):
    scan, model, expected = trained
    said = lfbp("reconstruct", scan, "--model", model, *flags, "-o", tmp_path / "v.npy")
    assert relative_error(np.load(tmp_path / "v.npy"), expected) < 1e-5
    assert ("is read with --transpose" in said.err) == ("--transpose" not in flags)


def test_views_that_already_fit_the_model_are_not_binned_or_thinned_again(lfbp, trained, tmp_path):
    scan, model, expected = trained
    with open_scan(scan, model=model) as opened:
        np.save(tmp_path / "ready.npy", opened.read())
    lfbp("reconstruct", tmp_path / "ready.npy", "--model", model, "--no-transpose", "-o", tmp_path / "v.npy")
    assert relative_error(np.load(tmp_path / "v.npy"), expected) < 1e-5
    lfbp("reconstruct", scan, "--model", model, "--bin", 1, "-o", tmp_path / "w.npy", refused="detector shape")


def test_the_watcher_does_not_take_half_a_scan_for_one_that_needs_no_thinning(trained, tmp_path):
    scan, model, expected = trained
    (tmp_path / "in/part").mkdir(parents=True)
    watcher = Watcher(tmp_path / "in", tmp_path / "out", Setups({"model": model}))
    for half, start in enumerate((0, 24)):
        for view in range(start, start + 24):
            shutil.copy(scan / f"view_{view}.tif", tmp_path / "in/part")
        for now in (10 * half, 10 * half + 5):
            watcher.poll(now)
        assert (tmp_path / "out/part.tif").exists() == bool(half)
    assert relative_error(tifffile.imread(tmp_path / "out/part.tif"), expected) < 1e-4


def test_a_flag_that_belongs_to_one_exposure_is_missed_aloud(lfbp, tmp_path):
    np.save(tmp_path / "scan.npy", counts_of(cluttered_scan(load_geometry(FAN), 9)))
    model = brief_model(tmp_path, {"geometry": FAN}, like=tmp_path / "scan.npy", air=40000)
    arguments = ["reconstruct", tmp_path / "scan.npy", "--model", model, "--overwrite", "-o", tmp_path / "v.npy"]
    assert "Warning: The model's own scan was read with --air" in lfbp(*arguments).err
    assert "Warning" not in lfbp(*arguments, "--air", 40000).err
