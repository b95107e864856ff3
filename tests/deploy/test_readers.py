import json
import shutil
import struct

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_core.formats.finding import read_scan
from lfbp_deploy import Reconstructor
from support import CONE, cluttered_scan, counts_of, relative_error, write_folder

VIEWS = np.random.default_rng(0).integers(1, 200, (12, 5, 7))
PCA = """[Geometry]\nFDD=200\nFOD=100\nVoxelSizeX=1\nCalibValue=0\n[CT]\nType=0\nNumberImages=24\nRotationSector=360
[CalibValue]\nNumberImages=18\n[Image]\nDimX=32\nDimY=20\nFreeRay=40000\n"""


def _views(path):
    scan = read_scan(path)
    return np.stack([scan.read_view(view) for view in range(scan.shape[0])])


@pytest.mark.parametrize(
    ("name", "dtype", "options"),
    [
        ("p{}.tif", "u1", {}),
        ("P_{:04d}.TIFF", "u2", {"compression": "lzw"}),
        ("scan2_{}_x.tif", "f4", {"compression": "zlib", "predictor": True}),
        ("{}.tif", "u4", {"compression": "zstd", "byteorder": ">"}),
        ("dark_chocolate_{}.tif", "u2", {"compression": "packbits"}),
        ("p{}.PNG", "u2", {}),
        ("p{}.png", "u1", {}),
    ],
)
def test_a_folder_is_read_in_order_of_number(tmp_path, name, dtype, options):
    if name.lower().endswith("png"):
        for index, view in enumerate(VIEWS, 1):
            (tmp_path / name.format(index)).write_bytes(imagecodecs.png_encode(view.astype(dtype)))
    else:
        write_folder(tmp_path, VIEWS.astype(dtype), name, first=1, **options)
    np.testing.assert_array_equal(_views(tmp_path), VIEWS)


def test_flats_darks_and_strays_are_told_from_views(tmp_path):
    write_folder(tmp_path, VIEWS.astype("u2"), "part{:05d}.tif")
    write_folder(tmp_path, [np.full((5, 7), level, "u2") for level in range(300, 320)], "part_bright_{}.tif")
    write_folder(tmp_path, [np.full((5, 7), 9, "u2")], "part_Dark_{}.tif")
    write_folder(tmp_path, [np.zeros((3, 3), "u1")], "preview{}.tif")
    for stray in ("Thumbs.db", "._part00003.tif", "notes.log"):
        (tmp_path / stray).write_text("x")
    scan = read_scan(tmp_path)
    np.testing.assert_array_equal(_views(tmp_path), VIEWS)
    assert (scan.flat.mean(), scan.dark.mean()) == (309.5, 9)
    assert "preview0.tif" in scan.assumptions[-1]


def _cut(path):
    path.write_bytes(path.read_bytes()[:-40])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda folder: (folder / "view_7.tif").unlink(), "number 7 is missing"),
        (lambda folder: _cut(folder / "view_5.tif"), "view_5.tif is truncated"),
        (lambda folder: (folder / "view_5.tif").write_bytes(b""), "view_5.tif is truncated"),
        (lambda folder: write_folder(folder, [np.ones((5, 8))], first=3), "view_3.tif is 5 x 8"),
        (lambda folder: shutil.copy(folder / "view_3.tif", folder / "view_03.tif"), "same number"),
        (lambda folder: write_folder(folder, VIEWS, "other_{}.tif"), "two series"),
        (lambda folder: write_folder(folder, [np.arange(105, dtype="u1").reshape(5, 7, 3)], first=2), "colour"),
    ],
)
def test_a_bad_folder_names_its_fault(tmp_path, spoil, cause):
    spoil(write_folder(tmp_path, VIEWS.astype("u2")))
    with pytest.raises(LfbpError, match=cause):
        _views(tmp_path)


def test_a_huge_image_is_refused_before_it_is_decoded(tmp_path):
    png = bytearray(imagecodecs.png_encode(np.zeros((2, 2), "u1")))
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    (tmp_path / "p0.png").write_bytes(png)
    with pytest.raises(LfbpError, match="limits"):
        read_scan(tmp_path)


def _page_by_page(path, views):
    with tifffile.TiffWriter(path) as file:
        for view in views:
            file.write(view)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("s.npy", np.save),
        ("s.npy", lambda path, views: np.save(path, np.asfortranarray(views.astype(">f8")))),
        ("s.tif", tifffile.imwrite),
        ("s.TIF", lambda path, views: tifffile.imwrite(path, views, compression="lzw", metadata=None)),
        ("s.tif", lambda path, views: tifffile.imwrite(path, views, imagej=True, truncate=True, byteorder=">")),
        ("s.tif", _page_by_page),
    ],
)
def test_a_stack_is_read_and_a_truncated_one_refused(tmp_path, name, write):
    write(tmp_path / name, VIEWS.astype("u2"))
    np.testing.assert_array_equal(_views(tmp_path / name), VIEWS)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / f"cut-{name}").write_bytes(whole[: len(whole) // 3])
    with pytest.raises(LfbpError, match="truncated"):
        _views(tmp_path / f"cut-{name}")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "s.npy", np.array([[{}]], dtype=object))
    with pytest.raises(LfbpError, match="Python objects"):
        read_scan(tmp_path / "s.npy")


def test_nxtomo_frames_are_sorted_by_key_and_units_converted(tmp_path):
    with h5py.File(tmp_path / "s.nx", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector["data"], detector["image_key"] = VIEWS, [2, 1, 1, 0, 0, 0, 0, 3, 0, 0, 1, 2]
        for name in ("x_pixel_size", "y_pixel_size"):
            detector.create_dataset(name, data=6.5e-6).attrs["units"] = "m"
        file.create_dataset("entry0000/sample/rotation_angle", data=np.deg2rad(20 * np.arange(12))).attrs[
            "units"
        ] = "rad"
    scan = read_scan(tmp_path / "s.nx")
    np.testing.assert_array_equal(_views(tmp_path / "s.nx"), VIEWS[[3, 4, 5, 6, 8, 9]])
    np.testing.assert_allclose(scan.flat, VIEWS[[1, 2, 10]].mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(scan.dark, VIEWS[[0, 11]].mean(axis=0))
    assert scan.geometry["angles"] == pytest.approx([60, 80, 100, 120, 160, 180])
    assert scan.geometry["detector"]["pixel_size"] == pytest.approx([0.0065] * 2)


def test_dxchange_angles_that_look_like_radians_are_questioned(lfbp, tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = VIEWS, np.linspace(0, np.pi, 12)
    arguments = ["reconstruct", tmp_path / "s.h5", "--air", 250, "-o", tmp_path / "v.tif"]
    lfbp(*arguments, refused="looks like radians")
    lfbp(*arguments, "--set", "angles.unit=radians")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_a_scanners_folder_just_works(lfbp, models, tmp_path, encoding):
    views = cluttered_scan(load_geometry(CONE), 9)
    folder = write_folder(
        tmp_path / "Prüfteil", counts_of(np.concatenate([views, views[:1]])), "part{:05d}.tif", first=1
    )
    (folder / "part.PCA").write_bytes(
        ("[General]\nComment=40 µm, 50%\n" + PCA.upper()).replace("\n", "\r\n").encode(encoding)
    )
    said = lfbp("reconstruct", folder, "--model", models("cone"), "-o", tmp_path / "v.tif")
    assert "part00025.tif is left out" in said.err
    assert (
        relative_error(tifffile.imread(tmp_path / "v.tif"), Reconstructor.load(models("cone")).reconstruct(views))
        < 1e-3
    )


@pytest.mark.parametrize(
    ("header", "shape", "distances", "pitch", "center", "second_angle", "tilt"),
    [
        ("waygate/made_up.pca", (720, 800, 1000), (160, 800), 0.2, (399.5, 498.25), 0.5, 0),
        ("nikon-ct/settings.xtekct", (3142, 2000, 2000), (76.71925, 1127.464), 0.2, (999.5, 999.5), -5.962077, 0),
        ("nikon-laminography", (2512, 1148, 1596), (392.0726, 967.321), 0.254, (573.5, 797.5), -0.1435547, -30),
        ("skyscan/104016.log", (1104, 972, 1536), (27.251, 313.563), 0.1496009, (501, 767.5), 0.2, 0),
        ("skyscan/Tooth001.log", (319, 1092, 1632), (67.11594, 174.07267), 0.0222, (580, 815.5), -0.6, 0),
    ],
)
def test_real_headers_give_their_geometry(data, lfbp, header, shape, distances, pitch, center, second_angle, tilt):
    found = json.loads(lfbp("inspect", data / "headers" / header, "--json").out)
    geometry = load_geometry(found["geometry"])
    source, _, across, down = geometry.vectors[1].reshape(4, 3)
    assert geometry.projection_shape == shape
    assert (np.linalg.norm(source), found["geometry"]["source_detector"]) == pytest.approx(distances)
    assert np.linalg.norm([across, down], axis=1) == pytest.approx(pitch, rel=1e-4)
    assert geometry.matrices[0, 1::-1, 3] == pytest.approx(center)
    assert np.rad2deg([np.arctan2(*source[:2]), np.arcsin(-source[2] / distances[0])]) == pytest.approx(
        [second_angle, tilt], abs=1e-4
    )
    assert (found["redundancy_weights"] == "short scan") == header.startswith("skyscan")


@pytest.mark.parametrize(
    ("header", "old", "new", "cause"),
    [
        ("waygate/made_up.pca", "Type=0", "Type=4", "multi-scan"),
        ("waygate/made_up.pca", "FOD=160.00000000", "FOD=", "FOD is missing"),
        ("waygate/made_up.pca", "FDD=800.00000000", "FDD=far", "FDD should be a number"),
        ("skyscan/104016.log", "=ROUND", "=SPIRAL", "'SPIRAL' trajectory"),
        ("skyscan/104016.log", "Offset Positions=1", "Offset Positions=2", "camera offset"),
        ("nikon-ct/settings.xtekct", "Units=mm", "Units=in", "'in'"),
    ],
)
def test_a_mode_that_we_cannot_do_is_refused_by_name(data, lfbp, tmp_path, header, old, new, cause):
    path = tmp_path / header.rpartition("/")[2]
    path.write_bytes((data / "headers" / header).read_bytes().replace(old.encode(), new.encode()))
    lfbp("inspect", path, refused=cause)


def test_a_recipe_can_name_a_header(lfbp, tmp_path):
    (tmp_path / "part.pca").write_text(PCA)
    (tmp_path / "recipe.yaml").write_text("geometry: {from: part.pca, volume: {shape: [4, 20, 20]}}\n")
    lfbp("simulate", tmp_path / "recipe.yaml", "--samples", 1, "-o", tmp_path / "pairs")
    geometry = load_geometry(tmp_path / "pairs/geometry.yaml")
    np.testing.assert_allclose(geometry.vectors, load_geometry(CONE).vectors)
    assert geometry.volume.shape == (4, 20, 20)


def test_a_helical_nikon_scan_is_refused_by_name(lfbp, tmp_path):
    (write_folder(tmp_path, VIEWS) / "part.xtekhelixct").write_text("[XTekCT]\nName=part\n")
    lfbp("reconstruct", tmp_path, "-o", tmp_path / "v.tif", refused="a helical scan")
