import json

import numpy as np
import pytest
import tifffile

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan
from support import CONE, PCA, cluttered_scan, counts_of, relative_error, spheres_and_rods, write_folder

VIEWS = np.random.default_rng(0).integers(1, 200, (12, 5, 7))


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
        ("nikon-ct/settings.xtekct", (3142, 2000, 2000), (76.71925, 1127.464), 0.2, (999.5, 999.5), 5.962077, 0),
        ("nikon-laminography", (2512, 1148, 1596), (392.0726, 967.321), 0.254, (573.5, 797.5), 0.1435547, 0),
        ("skyscan/104016.log", (1104, 972, 1536), (27.251, 313.563), 0.1496009, (501, 767.5), -0.2, 0),
        ("skyscan/Tooth001.log", (319, 1092, 1632), (67.11594, 174.07267), 0.0222, (580, 815.5), 0.6, 0),
    ],
)
def test_real_headers_give_their_geometry(data, lfbp, header, shape, distances, pitch, center, second_angle, tilt):
    found = json.loads(lfbp("inspect", data / "headers" / header, "--json").out)
    geometry = load_geometry(found["geometry"])
    source, _, across, down = geometry.vectors[1].reshape(4, 3)
    assert geometry.projection_shape == shape
    assert (np.linalg.norm(source), found["geometry"]["source_detector"]) == pytest.approx(distances)
    ratio = {"skyscan/104016.log": 1.003, "skyscan/Tooth001.log": 1.0023}.get(header, 1)
    assert np.linalg.norm([across, down * ratio], axis=1) == pytest.approx(pitch, rel=1e-4)
    assert geometry.matrices[0, 1::-1, 3] == pytest.approx(center)
    assert np.rad2deg([np.arctan2(*source[:2]), np.arcsin(-source[2] / distances[0])]) == pytest.approx(
        [second_angle, tilt], abs=1e-4
    )
    assert (found["redundancy_weights"] == "short scan") == header.startswith("skyscan")


HEADERS = {
    "part.pca": PCA,
    "part.xtekct": """[XTekCT]\nName=part\nUnits=mm\nSrcToObject=100\nSrcToDetector=200\nDetectorPixelsX=32
DetectorPixelsY=20\nDetectorPixelSizeX=2\nDetectorPixelSizeY=2\nProjections=24\nInitialAngle=0\nAngularStep=-15
WhiteLevel=40000\nObjectOffsetX=0\nObjectTilt=0\n""",
    "part.log": """[System]\nScanner=SkyScan\n[Acquisition]\nFilename Prefix=part\nNumber Of Files=24
Number Of Rows=20\nNumber Of Columns=32\nObject to Source (mm)=100\nCamera to Source (mm)=200
Image Pixel Size (um)=1000\nRotation Step (deg)=15\nRotation Direction=CC\nOptical Axis (line)=9.5
Scanning Trajectory=ROUND\nNumber Of Horizontal Offset Positions=1\nReference Intensity=40000\n""",
}


@pytest.mark.parametrize(
    ("name", "old", "new", "changes"),
    [
        *((name, "", "", {}) for name in HEADERS),
        ("part.pca", "CalibValue=0", "CalibValue=1,5", {"detector.center": 17}),
        ("part.pca", "CalibValue=0\n[CT]\nType=0", "CalibValue=2\ncx=22\n[CT]\nType=16", {"detector.center": 24}),
        ("part.xtekct", "ObjectOffsetX=0", "ObjectOffsetX=1.5", {"detector.center": 17}),
        ("part.xtekct", "ObjectTilt=0", "ObjectTilt=20", {"kind": "laminography", "tilt": -20}),
        ("part.xtekct", "ObjectOffsetX=0", "ObjectOffsetXStart=1\nObjectOffsetXEnd=1", {"detector.center": 16.5}),
        ("part.log", "=SkyScan", "=SkyScan\nCameraXYRatio=1.25", {"detector.pixel_size": [1.6, 2]}),
        ("part.log", "=CC", "=CW", {"angles.stop": -360}),
        ("part.log", "(line)=9.5", "(line)=7", {"detector.center": [7, 15.5]}),
    ],
)
def test_each_makers_header_gives_the_scans_geometry_and_line_integrals(tmp_path, name, old, new, changes):
    true = load_geometry(merge(CONE, changes | ({"detector.mirror": "columns"} if "xtek" in name else {})))
    views = cluttered_scan(true, 7)
    (write_folder(tmp_path, counts_of(views), "part{:04d}.tif") / name).write_text(HEADERS[name].replace(old, new))
    with open_scan(tmp_path) as scan:
        np.testing.assert_allclose(scan.geometry.vectors, true.vectors, atol=1e-9)
        np.testing.assert_allclose(scan.read(), views, atol=1e-3)
    np.testing.assert_allclose(load_geometry(tmp_path / name).vectors, true.vectors, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("part.pca", "Type=0", "Type=4\nNrImgCmplScan=50", "multi-scan"),
        ("part.pca", "[Image]", "[Helixscan]\nActive=1\n[Image]", "a helical scan"),
        ("part.pca", "Type=0", "Type=8", "unknown scan mode"),
        ("part.pca", "FOD=100", "FOD=100\nTilt=45\nOblique=30", "Oblique=30"),
        ("part.pca", "FOD=100", "FOD=100\nTilt=45\nPlanarCTRotCenter=2", "PlanarCTRotCenter=2"),
        ("part.xtekct", "ObjectOffsetX=0", "ObjectOffsetXEnd=1", "ObjectOffsetXEnd=1"),
        ("part.pca", "FOD=100", "FOD=", "FOD is missing"),
        ("part.pca", "FDD=200", "FDD=far", "FDD should be a number"),
        ("part.log", "=ROUND", "=SPIRAL", "'SPIRAL' trajectory"),
        ("part.log", "Offset Positions=1", "Offset Positions=2", "camera offset"),
        ("part.xtekct", "Units=mm", "Units=in", "'in'"),
    ],
)
def test_a_mode_that_we_cannot_do_is_refused_by_name(lfbp, tmp_path, name, old, new, cause):
    (tmp_path / name).write_text(HEADERS[name].replace(old, new))
    lfbp("inspect", tmp_path / name, refused=cause)


def test_a_recipe_can_name_a_header(lfbp, tmp_path):
    (tmp_path / "part.pca").write_text(PCA)
    (tmp_path / "recipe.yaml").write_text("geometry: {from: part.pca, volume: {shape: [4, 20, 20]}}\n")
    lfbp("simulate", tmp_path / "recipe.yaml", "--samples", 1, "-o", tmp_path / "pairs")
    geometry = load_geometry(tmp_path / "pairs/geometry.yaml")
    np.testing.assert_allclose(geometry.vectors, load_geometry(CONE).vectors)
    assert geometry.volume.shape == (4, 20, 20)


def test_a_helical_nikon_header_gives_its_feed_or_is_refused(lfbp, tmp_path):
    header, text = tmp_path / "part.xtekhelixct", HEADERS["part.xtekct"].replace("XTekCT", "XTekHelixCT")
    header.write_text(text.replace("=24", "=72") + "Pitch=12.5\n")
    changes = {"kind": "helical", "feed": 12.5, "angles": {"count": 72, "stop": 1080}, "detector.mirror": "columns"}
    np.testing.assert_allclose(
        load_geometry(header).vectors, load_geometry(merge(CONE, changes)).vectors, atol=1e-9
    )
    header.write_text(text)
    lfbp("inspect", header, refused="a helical scan with no Pitch")


@pytest.mark.parametrize(("tilt", "arc"), [(44.974, 360), (-44.974, 360), (44.974, -360), (-44.974, -360)])
def test_the_scan_decides_the_signs_of_waygates_laminography(tmp_path, tilt, arc):
    """With the distances of a real header."""
    header = """[Geometry]\nFDD=650.2\nFOD=93.52\nVoxelSizeX=0.5\nCalibValue=-2\nTilt=44.974\nOblique=45
DetectorRot=-0.0855\nPlanarCTRotCenter=0\n[CT]\nNumberImages=60\nRotationSector=360\n[Image]\nDimX=72\nDimY=72\nFreeRay=40000"""
    keys = {"kind": "laminography", "source_origin": 93.52, "source_detector": 650.2, "tilt": tilt}
    keys["angles"] = {"count": 60, "stop": arc}
    keys["detector"] = {"shape": [72, 72], "pixel_size": 0.5 * 650.2 / 93.52, "center": 33.5}
    true, rng = load_geometry(keys), np.random.default_rng(0)
    balls = [(*rng.uniform((-9, -9, -2), (9, 9, 2)), rng.uniform(0.8, 2), 0.1) for _ in range(25)]
    views = spheres_and_rods(true, balls)
    (write_folder(tmp_path, counts_of(views), "part{:04d}.tif") / "part.pca").write_text(header)
    with open_scan(tmp_path) as scan:
        found = Reconstructor.classical(scan.geometry.with_volume(true.volume)).reconstruct(scan.read())
    expected = Reconstructor.classical(true).reconstruct(views)
    # No scan can tell a part from its mirror image, seen with both signs reversed.
    images = [np.flip(found, axes) for axes in ((), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2))]
    assert min(relative_error(image, expected) for image in images) < 0.1
