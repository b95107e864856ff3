import logging
import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr

import lfbp_deploy
from lfbp_core import LfbpError, VolumeGrid, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from lfbp_deploy.calibration.poses import Pose
from long_parts import CIRCLE, GREY, ROWS, as_vectors, bar_regions, bar_scan, check_bar, raised
from support import (
    NOISY_CONE,
    box_scan,
    brief_model,
    cluster_that_loses_a_worker,
    counts_of,
    noisy_block,
    relative_error,
    with_noise,
    write_folder,
    write_yaml,
)

ONE, HEIGHTS = load_geometry(CIRCLE), (0, 11.3, 23.6)
WHOLE = as_vectors(*(raised(ONE, height) for height in HEIGHTS))
WAYGATE = f"""[Geometry]\nFDD=240\nFOD=120\nVoxelSizeX=1\n[CT]\nType=4\nNumberImages=72\nRotationSector=360
[Image]\nDimX=48\nDimY={ROWS}\nFreeRay=40000\n[Multiscan]\nActive=1\nAxis=1\nNrScans=3\n[Axis]\nYSample={{}}\n"""
SKYSCAN = f"""[System]\nScanner=SkyScan1272\n[Acquisition]\nFilename Prefix=bar~{{:02d}}\nNumber Of Files=72
Number Of Rows={ROWS}\nNumber Of Columns=48\nObject to Source (mm)=120\nCamera to Source (mm)=240
Image Pixel Size (um)=1000\nRotation Step (deg)=5\nNumber of connected scans=3\nScanning position={{:.3f}} mm\n"""


def _files(folder, scans):
    for number, views in enumerate(scans):
        np.save(folder / f"part{number}.npy", views)
    return [folder / f"part{number}.npy" for number in range(len(scans))]


def _bars(folder, heights=HEIGHTS, **options):
    return _files(folder, [bar_scan(raised(ONE, height), **options) for height in heights])


def _waygate(folder, stages, numbers=(0, 1, 2)):
    for number in numbers:
        part = write_folder(
            folder / f"bar_{number}", counts_of(bar_scan(raised(ONE, HEIGHTS[number]))), "bar{:05d}.tif"
        )
        (part / "bar.pca").write_text(WAYGATE.format(stages[number]))
    return folder


def _heights(scans, **options):
    return [each["height"] for each in lfbp_deploy.inspect(scans, **options)["scans"]]


def _check(volume, geometry=None):
    check_bar(
        volume, geometry or WHOLE.with_volume(ONE.volume.__class__((48, 48, 48), (1, 1, 1), (12, 0, 0))), -8, 32
    )


@pytest.mark.parametrize("pose", [Pose(0, 1.5, -1, 11.3), Pose(4, 0, 0, 11.3), Pose(70, -1, 0.5, 11.3)], ids=str)
def test_a_part_that_slips_or_turns_between_scans_is_joined_as_if_it_had_not(tmp_path, pose):
    volumes = []
    for second in (raised(ONE, pose.z), replace(ONE, vectors=pose.vectors_of(ONE))):
        scans = _files(tmp_path, [bar_scan(ONE), bar_scan(second)])
        with open_scan(scans, geometry=CIRCLE) as scan:
            grid = VolumeGrid((24, 36, 36), (1, 1, 1), (5, 0, 0))
            volumes.append(
                Reconstructor.classical(scan.geometry.with_volume(grid), "hann").reconstruct(scan.read())
            )
    assert relative_error(volumes[1], volumes[0]) < 0.05


def test_circles_that_are_merged_by_hand_have_the_right_grey_throughout(caplog):
    _check(Reconstructor.classical(WHOLE).reconstruct(bar_scan(WHOLE)), WHOLE)
    assert "WARNING" not in caplog.text


def test_short_and_offset_circles_each_keep_their_own_redundancy_weights():
    changes = ({"angles.stop": 215}, {}, {"detector.center": 13})
    stack = as_vectors(
        *(
            raised(load_geometry(merge(CIRCLE, each)), level)
            for each, level in zip(changes, (0, 11, 22), strict=True)
        )
    )
    check_bar(Reconstructor.classical(stack).reconstruct(bar_scan(stack)), stack, -5, 28, tolerance=0.03)


def test_scans_with_their_own_axis_and_exposure_make_one_volume(lfbp, tmp_path):
    folders = []
    for name, height, column, air in zip("abc", HEIGHTS, (22.6, 23.5, 24.8), (30000, 45000, 60000), strict=True):
        true = raised(load_geometry(merge(CIRCLE, {"detector.center": column})), height)
        folders.append(write_folder(tmp_path / name, counts_of(bar_scan(true), air)))
    flags = "--geometry", write_yaml(tmp_path / "geometry.yaml", CIRCLE), "--center", "auto"
    said = lfbp("reconstruct", *folders, *flags, "-o", tmp_path / "v.tif")
    assert "Warning" not in said.err
    _check(tifffile.imread(tmp_path / "v.tif"))
    lfbp("inspect", *folders, *flags, "--draw", tmp_path / "drawing.png")
    lfbp("reconstruct", *folders, *flags, "-o", folders[2] / "view_0.tif", "--overwrite", refused="view_0.tif")


@pytest.mark.parametrize("seed", range(4))
def test_heights_are_measured_to_a_fifth_of_a_voxel_in_any_order(tmp_path, seed):
    rng = np.random.default_rng(seed)
    heights = rng.permutation(np.cumsum(rng.uniform(7, 12, 3)) - 40 + 15 * seed)
    pattern = rng.normal(0, 0.003, (ROWS, 48)).astype(np.float32)  # the same in each scan
    scans = [with_noise(bar_scan(raised(ONE, each)), 30, at) + pattern for at, each in enumerate(heights)]
    np.testing.assert_allclose(_heights(_files(tmp_path, scans), geometry=CIRCLE), heights - heights[0], atol=0.2)


def _discs(geometry):
    return sum(box_scan(geometry, (0, 0, z), (10, 10, 1.5), GREY) for z in np.arange(-30, 45, 6))


@pytest.mark.parametrize(
    ("scan_of", "height"),
    [
        (lambda each: bar_scan(each, pores=False), 10),
        (_discs, 10),
        (bar_scan, 40),
        (lambda each: 0 * _discs(each), 10),
    ],
    ids=["even", "periodic", "apart", "empty"],
)
@pytest.mark.parametrize("noise", [0, 0.02])
def test_an_overlap_that_fixes_no_height_asks_for_it(tmp_path, scan_of, height, noise):
    rng = np.random.default_rng(0)
    scans = [scan_of(raised(ONE, each)) + rng.normal(0, noise, ONE.projection_shape) for each in (0, height)]
    with pytest.raises(LfbpError, match=r"does not fix the height of part1.*--heights"):
        open_scan(_files(tmp_path, scans), geometry=CIRCLE, input="attenuation", keep_blank_views=True)


def test_given_heights_are_used_and_doubted_if_the_overlap_disagrees(tmp_path, caplog):
    scans = _bars(tmp_path, pores=False)
    with open_scan(scans, geometry=CIRCLE, heights=HEIGHTS) as scan:
        np.testing.assert_allclose(scan.geometry.vectors, WHOLE.vectors)
        np.testing.assert_allclose(scan.read([200, 3]), bar_scan(WHOLE, pores=False)[[200, 3]], atol=1e-6)
    assert "WARNING" not in caplog.text
    open_scan(scans, geometry=CIRCLE, heights=[0, 11, 40]).close()
    assert "No stacked scan sees whole slices from z = 20" in caplog.text
    open_scan(_bars(tmp_path), geometry=CIRCLE, heights=[0, 10, 22.3]).close()
    assert float(
        re.search(r"part1.npy 10 above part0.npy, but their overlap shows ([\d.]*\d)", caplog.text)[1]
    ) == pytest.approx(11.3, abs=0.2)


def test_a_step_in_grey_is_doubted(tmp_path, caplog):
    scans = _files(tmp_path, [gain * bar_scan(raised(ONE, height)) for gain, height in ((1, 0), (1.08, 10))])
    open_scan(scans, geometry=CIRCLE).close()
    assert "grey values differ by 8%" in caplog.text


def test_scans_that_do_not_belong_together_are_refused(lfbp, tmp_path):
    first, second, _ = _bars(tmp_path)
    np.save(small := tmp_path / "small.npy", np.load(second)[:, :20])
    loose = {**CIRCLE, "detector": {"pixel_size": 2.0}}
    flags = "--geometry", write_yaml(tmp_path / "geometry.yaml", loose), "-o", tmp_path / "v.tif"
    for arguments, cause in (
        ((first, first), "given twice"),
        ((first, small), "small.npy has a cone beam on 20 x 48 pixels"),
        ((first, tmp_path / "lost.npy"), "lost.npy does not exist"),
        ((first, second, "--heights", "0,1,2"), "3 height(s) for 2 scans"),
        ((first, second, "--heights", "0,nan"), "one height for each scan"),
        ((first, second, "--heights", "5,5.5"), "about the same height"),
        ((first, "--heights", "0"), "is only one"),
        (
            (first, second, "--set", "kind=laminography", "--set", "tilt=30", "--trust-geometry"),
            "cannot be stacked",
        ),
        ((first, second, "--metal"), "--metal cannot"),
    ):
        lfbp("reconstruct", *arguments, *flags, refused=cause)
    assert not (tmp_path / "v.tif").exists()


@pytest.mark.parametrize("way", [1, -1])
def test_a_waygate_folder_takes_its_heights_from_the_headers_and_their_sign_from_the_overlap(lfbp, tmp_path, way):
    folder = _waygate(tmp_path / "bar", 50 + way * np.array(HEIGHTS))
    np.testing.assert_allclose(_heights(folder), HEIGHTS, atol=1e-6)
    said = lfbp("reconstruct", folder, "-o", tmp_path / "v.tif")
    assert "Warning" not in said.err
    assert "one part of" not in said.err
    _check(tifffile.imread(tmp_path / "v.tif"))
    assert "one part of a multi-scan of 3" in lfbp("inspect", folder / "bar_1").out


def test_wrong_or_missing_parts_in_headers_are_doubted(tmp_path, caplog):
    with open_scan(_waygate(tmp_path, (0, 9), (0, 1))) as scan:
        assert scan.geometry.vectors[-1, 2] == pytest.approx(11.3, abs=0.2)
    assert "9 apart, but their overlap shows" in caplog.text
    assert "of which only 2 are here" in caplog.text


def test_skyscans_connected_scans_share_a_folder(tmp_path):
    for number, height in enumerate(HEIGHTS):
        write_folder(tmp_path, counts_of(bar_scan(raised(ONE, height))), f"bar~{number:02d}{{:04d}}.tif")
        (tmp_path / f"bar~{number:02d}.log").write_text(SKYSCAN.format(number, 40 - height))
    (tmp_path / "bar.log").write_text(SKYSCAN.format(0, 40))
    np.testing.assert_allclose(_heights(tmp_path), HEIGHTS, atol=1e-6)


def test_a_box_slabs_and_total_variation_take_a_stack(tmp_path):
    scans, options = _bars(tmp_path), {"geometry": CIRCLE, "heights": HEIGHTS}

    def volume(name, **more):
        return np.load(lfbp_deploy.reconstruct(scans, tmp_path / f"out/{name}.npy", **options, **more))

    whole = volume("whole")
    assert relative_error(volume("box", box="14:22,5:40"), whole[14:22, 5:40]) < 1e-5
    assert relative_error(volume("slabs", memory="4.6MB"), whole) < 1e-5
    _check(volume("tv", method="tv", iterations=25))


def test_a_model_of_one_part_serves_the_stack(tmp_path):
    folder = _waygate(tmp_path / "bar", HEIGHTS)
    model = brief_model(tmp_path, like=folder)
    alone = np.load(lfbp_deploy.reconstruct(folder / "bar_0", tmp_path / "alone.npy", model=model))
    joined = np.load(lfbp_deploy.reconstruct(folder, tmp_path / "joined.npy", model=model))
    assert joined.shape == (48, 48, 48)
    assert relative_error(joined[4:13], alone[4:13]) < 1e-4
    assert relative_error(joined[4:44], np.load(lfbp_deploy.reconstruct(folder, tmp_path / "fdk.npy"))[4:44]) < 0.1


def test_a_stack_takes_one_parts_denoiser_and_can_be_qualified(denoising, tmp_path):
    one, model = load_geometry(NOISY_CONE), denoising / "model"
    scans = _files(tmp_path, [noisy_block(one, seed=seed)[0] for seed in (1, 2)])
    plain, denoised = (
        np.load(lfbp_deploy.reconstruct(scans, tmp_path / f"out/{at}.npy", heights=[0, 15], **options))[
            :, 20:30, 20:30
        ]
        for at, options in enumerate(({"geometry": NOISY_CONE}, {"model": model}))
    )
    assert denoised.shape[0] == 37
    assert denoised.mean() == pytest.approx(0.03, rel=0.03)
    assert (denoised.std(axis=(1, 2)) < 0.7 * plain.std(axis=(1, 2))).all()
    options = {"geometry": NOISY_CONE, "heights": [0, 15], "filter": "shepp-logan"}
    assert lfbp_deploy.qualify(scans, tmp_path / "report", **options)["verdict"] == "pass"


def test_one_fit_of_beam_hardening_evens_the_whole_stack(tmp_path):
    scans = _files(tmp_path, [np.log1p(1.2 * bar_scan(raised(ONE, height))) / 1.2 for height in HEIGHTS])
    plain, fitted = (
        np.load(lfbp_deploy.reconstruct(scans, tmp_path / f"out/{each}.npy", geometry=CIRCLE, beam_hardening=each))
        for each in ("0", "auto")
    )
    metal = bar_regions(WHOLE)[0][4:44]
    plain, fitted = (each[4:44][metal].std() / each[4:44][metal].mean() for each in (plain, fitted))
    assert fitted < 0.7 * plain


def test_a_cluster_gives_the_same_stack(tmp_path):
    folder = _waygate(tmp_path / "bar", HEIGHTS)
    with cluster_that_loses_a_worker(tmp_path, lambda: any(tmp_path.glob(".*/array-*"))) as address:
        lfbp_deploy.reconstruct(folder, tmp_path / "v.zarr", scheduler=address, center="auto")
    expected = np.load(lfbp_deploy.reconstruct(folder, tmp_path / "v.npy", center="auto"))
    assert relative_error(zarr.open(tmp_path / "v.zarr", mode="r")["0"][:], expected) < 1e-5


def test_the_watcher_waits_for_every_part(tmp_path, caplog):
    caplog.set_level(logging.INFO, "lfbp")
    (tmp_path / "scans").mkdir()
    watcher = Watcher(tmp_path / "scans", tmp_path / "out", Setups({"preview": False}))
    for number in range(3):
        assert not list(tmp_path.glob("out/*.tif"))
        _waygate(tmp_path / "scans/bar", HEIGHTS, [number])
        for now in (0, 5, 10):
            watcher.poll(20 * number + now)
    watcher.poll(500)
    assert [path.name for path in tmp_path.glob("out/*.tif")] == ["bar.tif"]
    assert "ERROR" not in caplog.text
    _check(tifffile.imread(tmp_path / "out/bar.tif"))


def test_a_real_scan_in_two_bands_of_rows_is_joined_as_it_was(data, tmp_path):
    with open_scan(data / "bones/views.tif", geometry=data / "bones/geometry.yaml", every=4, center=75) as scan:
        views, keys = scan.read(), scan.geometry.description
        whole = Reconstructor.classical(scan.geometry).reconstruct(views)
    bands, keys = _files(tmp_path, [views[:, :90], views[:, 60:]]), {**keys, "detector": {"center": 75.0}}
    keys.pop("volume", None)
    assert _heights(bands, geometry=keys)[1] == pytest.approx(60, abs=0.05)
    assert (
        relative_error(np.load(lfbp_deploy.reconstruct(bands, tmp_path / "out/v.npy", geometry=keys)), whole) < 0.01
    )
