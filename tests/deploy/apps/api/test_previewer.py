import os

import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Previewer, open_volume, reconstruct
from lfbp_deploy.engine import row_cache
from lfbp_deploy.pipeline.acquisition import Acquisition
from long_parts import CIRCLE, bar_scan, helix_keys, raised
from support import (
    CONE,
    FAN,
    LAMINOGRAPHY,
    ball_scan,
    cluttered_scan,
    counts_of,
    relative_error,
    write_folder,
    write_yaml,
)

TALL = merge(CONE, {"detector.shape": [60, 32], "volume.shape": [40, 24, 24]})
READING = {"geometry": TALL, "air": 40000}


@pytest.fixture
def scan(tmp_path):
    return write_folder(tmp_path / "scan", counts_of(cluttered_scan(load_geometry(TALL), 10)))


@pytest.mark.parametrize("whole", [True, False], ids=["kept whole", "kept in bands"])
def test_a_preview_is_that_plane_of_the_volume_whatever_came_before(scan, tmp_path, monkeypatch, whole):
    monkeypatch.setattr(row_cache, "_SMALL_PIXELS", 2**26 * whole)
    changes = [{}, {"center": 16.5}, {"center": 15, "set": {"detector.roll": 2}, "filter": "hann"}, {"bin": 2}]
    changes += [{"beam_hardening": 0.1}, {"skip": "3", "center": 16}, {"skip": "3"}, {"rings": True}, {}]
    with Previewer(scan) as previewer:
        for options in changes:
            made = reconstruct(scan, tmp_path / "v.npy", **READING, **options, trust_geometry=True, overwrite=True)
            volume = open_volume(made).read()
            for axis, index in (("z", 17), ("z", 24), ("y", 9), ("x", None)):
                found = previewer.slice(index, axis, **READING, **options)
                assert relative_error(found.image, volume.take(found.index, "zyx".index(axis))) < 1e-4, options
            assert found.center == options.get("center", 15.5)


def test_iterations_and_models_preview_as_their_box(tmp_path, models):
    np.save(scan := tmp_path / "scan.npy", cluttered_scan(load_geometry(CONE), 8))
    with Previewer(scan) as previewer:
        for options in (
            {"model": models("cone")},
            {"geometry": CONE, "method": "tv", "iterations": 3, "center": 19, "trust_geometry": True},
        ):
            volume = open_volume(reconstruct(scan, tmp_path / "v.npy", **options, box="5", overwrite=True))
            found = previewer.slice(5, **options)
            assert relative_error(found.image, volume.read(0)) < 1e-4
            assert found.warnings == volume.provenance["warnings"]
    assert found.warnings[0].code == "unexplained-scan"


def test_another_axis_or_filter_reads_nothing_again(scan, monkeypatch):
    monkeypatch.setattr(row_cache, "_SMALL_PIXELS", 0)
    with Previewer(scan) as previewer:
        first = previewer.slice(**READING)
        monkeypatch.setattr(Acquisition, "read", None)
        for options in ({"center": 17}, {"filter": "hann"}, {"set": {"detector.roll": 3}}):
            assert relative_error(previewer.slice(**READING, **options).image, first.image) > 0.01


def test_a_geometry_file_that_is_edited_is_read_again(scan, tmp_path):
    with Previewer(scan) as previewer:
        assert previewer.slice(geometry=write_yaml(tmp_path / "g.yaml", TALL)).center == 15.5
        edited = write_yaml(tmp_path / "g.yaml", merge(TALL, {"detector.center": 16.25}))
        assert previewer.slice(geometry=edited).center == 16.25
        with pytest.raises(LfbpError, match="no slice 40"):
            previewer.slice(40, geometry=edited)


def test_a_draft_is_near_the_slice_and_only_for_many_views(scan, tmp_path):
    keys = merge(FAN, {"angles.count": 701})
    np.save(many := tmp_path / "many.npy", cluttered_scan(load_geometry(keys), 10))
    with Previewer(many) as previewer, Previewer(scan) as few:
        draft, final = (previewer.slice(draft=each, geometry=keys) for each in (True, False))
        assert draft.is_draft and not final.is_draft
        assert 0 < relative_error(draft.image, final.image) < 0.02
        assert not few.slice(draft=True, **READING).is_draft


@pytest.mark.parametrize("kind", ["stack", "helix", "plate", "denoiser"])
def test_every_kind_of_scan_previews_and_is_made_again_from_its_provenance(tmp_path, request, kind):
    circle, folder = load_geometry(CIRCLE), kind == "denoiser" and request.getfixturevalue("denoising")
    scans, options = {
        "stack": lambda: ([bar_scan(raised(circle, each)) for each in (0, 11)], {"geometry": CIRCLE}),
        "helix": lambda: ([bar_scan(load_geometry(helix_keys()))], {"geometry": helix_keys()}),
        "plate": lambda: ([cluttered_scan(load_geometry(LAMINOGRAPHY), 5)], {"geometry": LAMINOGRAPHY}),
        "denoiser": lambda: ([np.load(folder / "scan.npy")], {"model": folder / "model", "strength": 0.5}),
    }[kind]()
    for path, views in zip(paths := [tmp_path / f"{at}.npy" for at in range(len(scans))], scans, strict=True):
        np.save(path, views)
    volume = open_volume(reconstruct(paths, tmp_path / "v.h5", **options)).read()
    np.testing.assert_array_equal(
        np.load(reconstruct(paths, tmp_path / "v.npy", settings=tmp_path / "v.h5")), volume
    )
    with Previewer(paths) as previewer:
        for axis in "zy":
            found = previewer.slice(None, axis, **options)
            assert relative_error(found.image, volume.take(found.index, "zyx".index(axis))) < 1e-3


def test_a_preview_warns_of_starved_rays_as_the_volume_does(tmp_path):
    geometry = load_geometry(TALL)
    np.save(scan := tmp_path / "scan.npy", counts_of(ball_scan(geometry, (2, 0, 0), 7, 1.0)))
    warnings = open_volume(reconstruct(scan, tmp_path / "v.npy", **READING)).provenance["warnings"]
    assert "Photon starvation" in warnings[0]
    with Previewer(scan) as previewer:
        assert [previewer.slice(**READING, filter=name).warnings[0] for name in ("hann", "cosine")] == warnings[
            :1
        ] * 2


def test_views_that_are_overwritten_are_read_again(scan):
    with Previewer(scan) as previewer:
        first = previewer.slice(**READING).image
        write_folder(scan, counts_of(2 * cluttered_scan(load_geometry(TALL), 10)))
        for path in scan.iterdir():
            os.utime(path, (1e9, 1e9))  # the clock may be too coarse to show the change
        assert relative_error(previewer.slice(**READING).image, 2 * first) < 0.01
