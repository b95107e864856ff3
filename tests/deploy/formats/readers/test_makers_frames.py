"""Scans are traced here in the maker's own frame, as CIL and Tomviz describe it, with none of lfbp's geometry."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfbp_core import load_geometry
from lfbp_deploy import Reconstructor, open_scan
from support import counts_of, write_folder

BEADS = np.array([[0, 0, 0], [7, 0, 0], [0, 7, 0], [0, 0, 5]], dtype=float)  # a right-handed set
VALUES = (0.04, 0.08, 0.12, 0.16)
NIKON = """[XTekCT]\nName=part\nSrcToObject=50\nSrcToDetector=100\nDetectorPixelsX=40\nDetectorPixelsY=36
DetectorPixelSizeX=2\nDetectorPixelSizeY=2\nProjections=60\nInitialAngle=0\nAngularStep=6\nWhiteLevel=40000\n"""
SKYSCAN = """[Acquisition]\nNumber Of Files=61\nNumber Of Rows=36\nNumber Of Columns=40\nObject to Source (mm)=50
Camera to Source (mm)=100\nImage Pixel Size (um)=1000\nRotation Step (deg)=6\nRotation Direction=CC\n"""
WAYGATE = """[Geometry]\nFDD=100\nFOD=50\nVoxelSizeX=1\nCalibValue=2\ncx=19.5\ncy=17.5\n[Image]\nDimX=40\nDimY=36
[CT]\nNumberImages=60\nRotationSector=360\nNrImgCmplScan=61\nType=4\n"""


def _views(right, axis=(0, 0, 1), axis_x=0.0, raised=0.0):
    """The beam runs along y, z is up and row 0 is on top. Columns grow along `right` * x. Beads turn clockwise."""
    rows, columns = np.mgrid[-17.5:18, -19.5:20] * 2
    rays = np.stack([right * columns, np.full(rows.shape, 100), raised - rows], axis=-1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    for degrees in range(0, 360, 6):
        places = Rotation.from_rotvec(np.multiply(axis, -degrees), degrees=True).apply(BEADS) + np.array(
            [axis_x, 50, 0]
        )
        yield 2 * np.sqrt(np.maximum(2.2**2 - (places**2).sum(axis=1) + (rays @ places.T) ** 2, 0)) @ VALUES


def _beads(path):
    """Their places as (x, y, z), and their values."""
    with open_scan(path) as scan:
        volume = Reconstructor.classical(scan.geometry, "hann").reconstruct(scan.read())
    points = np.stack(np.meshgrid(*scan.geometry.volume.coordinates(), indexing="ij")[::-1], axis=-1)
    found = []
    for _ in BEADS:
        near = np.linalg.norm(points - points.reshape(-1, 3)[volume.argmax()], axis=-1) < 3.2
        found.insert(0, (np.average(points[near], axis=0, weights=volume[near].clip(0)), volume.max()))
        volume[near] = 0
    return map(np.array, zip(*found, strict=True))


@pytest.mark.parametrize(
    ("name", "header", "frame"),
    [
        ("part.xtekct", NIKON, {"right": -1}),
        ("part.xtekct", NIKON + "CentreOfRotationTop=4\nCentreOfRotationBottom=4", {"right": -1, "axis_x": -2}),
        ("part.xtekct", NIKON + "ObjectOffsetX=2\nDetectorOffsetY=6", {"right": -1, "axis_x": -2, "raised": 6}),
        ("part.xtekct", NIKON + "ObjectTilt=20", {"right": -1, "axis": (0, np.sin(np.pi / 9), np.cos(np.pi / 9))}),
        ("part.log", SKYSCAN, {"right": 1}),
        ("part.pca", WAYGATE, {"right": 1, "axis_x": 2}),
    ],
    ids=["nikon", "nikon centre", "nikon offsets", "nikon tilt", "skyscan", "waygate multi-scan"],
)
def test_beads_come_out_sharp_in_place_and_right_handed(tmp_path, name, header, frame):
    (write_folder(tmp_path, counts_of(np.array([*_views(**frame)])), "part_{:04d}.tif") / name).write_text(header)
    places, values = _beads(tmp_path)
    np.testing.assert_allclose(places @ places.T, BEADS @ BEADS.T, atol=2.5)
    assert np.linalg.det(places[1:]) == pytest.approx(7 * 7 * 5, rel=0.1)
    np.testing.assert_allclose(values, VALUES, rtol=0.25)


def test_nikons_image_folder_and_the_axis_in_its_copy_are_found(tmp_path):
    write_folder(tmp_path / "Projections", np.ones((60, 36, 40), "u2"), "part_{:04d}.tif")
    (tmp_path / "part.xtekct").write_text(NIKON + "InputFolderName=D:\\CT\\part\\Projections\\\n")
    (tmp_path / "part_recon.xtekct").write_text(NIKON + "CentreOfRotationTop=3\nCentreOfRotationBottom=3\n")
    with open_scan(tmp_path) as scan:
        assert (scan.shape[0], scan.geometry.matrices[0, 0, 3]) == (60, pytest.approx(21))


def test_a_tilt_in_the_name_is_only_warned_of(tmp_path, caplog):
    (tmp_path / "part.xtekct").write_text(NIKON.replace("=part", "=bracket_30deg_tilt"))
    assert load_geometry(tmp_path).description["kind"] == "cone"
    assert "--set tilt=30" in caplog.text
