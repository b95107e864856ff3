import json
import logging
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.files import sampled_fingerprint
from lfbp_core.support.messages import warn
from lfbp_deploy import Listener, inspect, open_volume, reconstruct, write_volume
from lfbp_deploy.engine import reconstruction
from lfbp_deploy.formats.readers.rows import StoredPixels
from lfbp_deploy.formats.writers.contrast import contrast_of
from polychromatic import inserted, rod, screwed_block, spectrum, tube_scan
from support import CONE, FAN, PCA, brief_model, cluttered_scan, counts_of, scanner_folder, write_folder, write_yaml

ENDINGS = [".tif", ".ome.tif", "", ".h5", ".zarr", ".vgi", ".nrrd", ".mhd", ".npy"]
VIEWS = counts_of(cluttered_scan(load_geometry(CONE), 8))
READING = {"geometry": CONE, "air": 40000}


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_folder(Path("scan \"é' <b>"), VIEWS)


@pytest.mark.parametrize("ending", ENDINGS)
def test_every_format_says_how_it_was_made_and_makes_itself_again(lfbp, scan, models, ending):
    tifffile.imwrite(scan / "view_5.tif", np.zeros_like(VIEWS[0]))
    flags = ["--model", models("cone"), "--geometry", write_yaml(Path("g.yaml"), CONE), "--center", 15.75]
    lfbp("reconstruct", scan, *flags, "--dtype", "uint16", "--box", "2:9", "-o", f"v{ending}")
    Path("g.yaml").unlink()
    found = json.loads(lfbp("inspect", f"v{ending}", "--json").out)
    assert found["type"] == "volume"
    assert found["scan_fingerprint"] == inspect(scan)["scan_fingerprint"]
    assert found["model_fingerprint"] == inspect(models("cone"))["fingerprint"]
    assert "blank" in found["warnings"][0]
    assert "warnings:\n- 1 view(s) are blank" in lfbp("inspect", f"v{ending}").out
    low, high = found["window"]
    assert found["grey_mapping"] == {"offset": low, "scale": (high - low) / 65535, "unit": "1/mm"}
    lfbp(*shlex.split(found["command"].replace("\\", "/"))[1:])
    again = open_volume(f"again-v{ending}")
    assert again.shape == (7, 24, 24)
    np.testing.assert_array_equal(again.read(), open_volume(f"v{ending}").read())
    assert again.provenance["settings"] == found["settings"]


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_any_region_of_any_format_is_read_back_as_attenuation(ending, dtype):
    for name, shape in (("cube", (5, 7, 1030)), ("slice", (1, 1030, 6))):
        voxels = np.random.default_rng(0).uniform(-1, 3, shape).astype(np.float32)
        keys = merge(CONE, {"volume": {"shape": shape, "voxel_size": [0.03, 0.02, 0.01]}})
        volume = open_volume(write_volume(name + ending, voxels, keys, dtype=dtype))
        assert (volume.shape, volume.voxel_size, volume.unit) == (shape, (0.03, 0.02, 0.01), "mm")
        for region in np.s_[(), 0, -1, (slice(None), -2), (slice(None), slice(1, None, 3), 4), (0, 2, 3)]:
            np.testing.assert_allclose(volume.read(region), voxels[region], atol=4e-5 * (dtype == "uint16"))
        for region in np.s_[9, 3:3, ::-1, (0, 0, 0, 0), "z"]:
            if region != slice(None, None, -1) or shape[0] > 1:
                with pytest.raises(LfbpError, match="within the volume"):
                    volume.read(region)


def test_a_plane_reads_only_its_own_rows(monkeypatch):
    path, sizes, read = write_volume("v.tif", np.ones((12, 24, 24)), CONE), [], StoredPixels.read
    monkeypatch.setattr(StoredPixels, "read", lambda *asked: sizes.append((rows := read(*asked)).size) or rows)
    assert open_volume(path).read(np.s_[:, 3]).shape == (12, 24)
    assert sum(sizes) == 12 * 24


@pytest.mark.parametrize("ending", [".tif", ".h5", ".vgi", ".nrrd", ".npy", ""])
def test_a_damaged_volume_is_refused(ending):
    path = write_volume(f"v{ending}", np.ones((12, 24, 24)), CONE)
    if ending:
        data = path.with_suffix(".raw") if ending == ".vgi" else path
        data.write_bytes(data.read_bytes()[:9000])
    else:
        (path / "slice_00003.tif").unlink()
    with pytest.raises(LfbpError, match="Cannot read the volume"):
        open_volume(path).read()


def test_a_sidecar_never_speaks_for_another_volume(lfbp, scan, caplog):
    reconstruct(scan, "v.npy", **READING, filter="hann")
    reconstruct(scan, "v.npy", **READING, filter="cosine", overwrite=True)
    assert inspect("v.npy")["filter"] == "cosine"
    np.save("v.npy", np.load("v.npy") + 1)
    assert open_volume("v.npy").provenance == {}
    assert "has changed since" in caplog.text
    lfbp("reconstruct", scan, "--settings", "v.npy", "-o", "w.npy", refused="records no settings")
    Path("w.npy.provenance.json").write_text("my notes")
    with pytest.raises(LfbpError, match="which is taken"):
        reconstruct(scan, "w.npy", **READING, overwrite=True)


def test_a_header_without_its_sidecar_still_shows_its_voxels(lfbp):
    write_volume("v.vgi", np.ones((12, 24, 24)), merge(CONE, {"volume.voxel_size": 0.5}))
    (sidecar := Path("v.vgi.provenance.json")).write_text(sidecar.read_text().replace("0.5", "NaN", 1))
    with pytest.raises(LfbpError, match="damaged voxel size"):
        open_volume("v.vgi")
    sidecar.unlink()
    assert open_volume("v.vgi").voxel_size == (0.5, 0.5, 0.5)
    lfbp("inspect", "v.vgi", refused="has no provenance")


def test_a_warning_on_the_last_slice_is_kept_too(scan, monkeypatch):
    monkeypatch.setattr(
        reconstruction, "MetalAdvice", lambda _: lambda index, _: index == 0 and warn("late", "Late.")
    )
    keys = merge(CONE, {"volume": {"shape": [200, 200, 200], "voxel_size": 0.06}})
    for memory, has_sidecar in (("20MB", True), ("1GB", False)):
        reconstruct(scan, "v.tif", geometry=keys, memory=memory, overwrite=True)
        assert inspect("v.tif")["warnings"] == ["Late."]
        assert Path("v.tif.provenance.json").exists() == has_sidecar


def test_warnings_are_recorded_though_the_log_is_silenced(scan, caplog):
    caplog.set_level(logging.CRITICAL, "lfbp")
    reconstruct(scan, "v.h5", **READING, set={"angles.stop": 90})
    assert "cover only 90 degrees" in inspect("v.h5")["warnings"][0]


def test_settings_from_a_volume_warn_of_a_model_that_has_changed(scan, tmp_path, models, caplog):
    reconstruct(scan, "v.tif", model=shutil.copytree(models("cone"), "model"))
    reconstruct(scan, "same.tif", settings="v.tif")
    assert "WARNING" not in caplog.text
    shutil.rmtree("model")
    brief_model(tmp_path, {"geometry": CONE})
    reconstruct(scan, "other.tif", settings="v.tif")
    assert "has changed since v.tif was made" in caplog.text


def test_a_scans_fingerprint_follows_all_that_is_read_and_nothing_else():
    scan, seen = scanner_folder(Path("scan"), cluttered_scan(load_geometry(CONE), 8)), set()

    def is_new(path=scan, **options):
        before = len(seen)
        seen.add(inspect(path, **options)["scan_fingerprint"])
        return len(seen) > before

    assert is_new()
    (scan / "notes.txt").write_text("later")
    (scan / "part.pca").write_text(PCA + "[Reconstruction]\nDone=1\n")
    assert not is_new(shutil.copytree(scan, "copy", copy_function=shutil.copy), bin=2)
    tifffile.imwrite(scan / "part00007.tif", VIEWS[7] + np.eye(20, 32, 31, dtype=np.uint16))
    assert is_new()
    (scan / "part.pca").write_text(PCA.replace("FOD=100", "FOD=101"))
    assert is_new()
    for name, level in (("flat", 40000), ("flat", 41000), ("dark", 10)):
        tifffile.imwrite(scan / f"{name}_0.tif", np.full((20, 32), level, np.uint16))
        assert is_new()
        tifffile.imwrite("given.tif", np.full((20, 32), level, np.uint16))
        assert is_new(**{name: "given.tif"})


@pytest.mark.parametrize(
    "options", [{}, {"every": 3, "skip": "6"}, {"box": "5"}, {"method": "tv", "iterations": 2}]
)
def test_a_volume_has_its_whole_scans_fingerprint_whatever_it_used(scan, options):
    volume = open_volume(reconstruct(scan, "v.tif", **READING, **options))
    assert volume.provenance["scan_fingerprint"] == inspect(scan)["scan_fingerprint"]


def test_the_fingerprint_costs_no_second_reading_of_the_views_that_pass(scan):
    class Stages(Listener):
        def progress(self, stage, done, total):
            totals[stage] = total

    for every, unread in ((1, 0), (2, 12)):
        totals = {}
        with Stages():
            reconstruct(scan, "v.tif", **READING, every=every, sinograms=False, overwrite=True)
        assert totals.get("Fingerprinting", 0) == unread


def test_the_seal_of_a_large_volume_sees_a_change_of_a_thousandth_anywhere():
    with (path := Path("large")).open("wb") as file:
        file.truncate(size := 70_000_001)
    seen = {sampled_fingerprint([path])}
    for start in (0, size // 3, size - size // 1000):
        with path.open("rb+") as file:
            file.seek(start)
            file.write(b"x" * (size // 1000))
        seen.add(sampled_fingerprint([path]))
    assert len(seen) == 4


WIDE_FAN = merge(
    FAN,
    {
        "source_origin": 200,
        "source_detector": 400,
        "angles.count": 240,
        "detector": {"shape": 200, "pixel_size": 0.6},
        "volume": {"shape": [200, 200], "voxel_size": 0.3},
    },
)


def _preview_of(materials):
    """A function from a place in mm to the grey around it."""
    np.save("scan.npy", tube_scan(materials, load_geometry(WIDE_FAN), spectrum(180, 1), 0.01, 2e5))
    reconstruct("scan.npy", "v.tif", geometry=WIDE_FAN)
    picture = np.array(Image.open("v.tif.preview.png"))[-512:]
    return lambda x, y: np.median(picture[int(256 + y * 8.53) - 5 :, int(256 + x * 8.53) - 5 :][:10, :10])


@pytest.mark.parametrize("seed", [11, 12])
def test_the_preview_shows_plastic_beside_metal(seed):
    grey = _preview_of(screwed_block(load_geometry(WIDE_FAN), seed)[1])
    plastic = np.median([grey(x, y) for x in (-12, 0, 12) for y in (-12, 0, 12)])
    assert grey(-26, 0) + 50 < plastic < 170


def test_the_preview_of_a_metal_part_keeps_its_contrast():
    grey = _preview_of(inserted([rod(0, 0, 12)], {"aluminium": [rod(4, 0, 3)]}, "steel"))
    assert grey(-4, 0) - grey(4, 0) > 40  # in a window for plastic, it would be under 20
    assert grey(-22, 0) < 50


@pytest.mark.parametrize("name", ["stack/views.tif", "cylinder"])
def test_the_grey_window_does_not_burn_a_noisy_part_out(data, name):
    reading = {"center": 399.1, "box": "15:17"}
    if name == "cylinder":
        keys = {"kind": "cone", "source_origin": 308.7, "source_detector": 457.7, "angles.stop": -360}
        keys |= {"detector.pixel_size": 0.37026, "detector.roll": 1.1}
        reading = {"set": keys, "center": 176.8, "transpose": True, "box": "249:251"}
    for image in np.load(reconstruct(data / name, "v.npy", **reading, trust_geometry=True)):
        assert (image > contrast_of([image]).light).mean() < 0.01


@pytest.mark.filterwarnings("error")
@given(
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([0, 1e-20, -3, 1e9]),
    st.sampled_from([0, 1e-7, 1]),
    st.floats(0, 1),
)
def test_any_image_gets_a_grey_window(rows, columns, level, step, share):
    spots = np.random.default_rng(0).random((rows, columns)) < share**4
    low, light, high = contrast_of([(level + step * spots).astype(np.float32)])
    assert low < light <= high


def test_a_scan_that_is_archived_during_the_iterations_keeps_its_volume_and_its_record(scan):
    class Archiver(Listener):
        def progress(self, stage, done, total):
            if stage == "Iterating" and scan.exists():
                scan.rename("archive")
                write_yaml(Path("g.yaml"), {"kind": "parallel"})

    with Archiver():
        reconstruct(scan, "v.tif", geometry=write_yaml(Path("g.yaml"), CONE), method="tv", iterations=2)
    found = inspect("v.tif")
    assert found["scan_fingerprint"] == inspect("archive")["scan_fingerprint"]
    assert found["settings"]["geometry"] == CONE
