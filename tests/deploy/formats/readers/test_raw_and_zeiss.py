import io
from types import SimpleNamespace

import numpy as np
import olefile
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.formats.finding import read_scan
from lfbp_deploy import Reconstructor, open_scan, write_volume
from support import CONE, cluttered_scan, counts_of

LINES = cluttered_scan(load_geometry(CONE), 9)


@pytest.mark.parametrize(("form", "dtype", "header"), [("uint16", "<u2", 0), ("float32be:12", ">f4", 12)])
@pytest.mark.parametrize("one_file", [False, True])
def test_raw_views_and_their_flats_are_read(tmp_path, form, dtype, header, one_file):
    def write(name, frames):
        (tmp_path / name).write_bytes(bytes(header) + np.asarray(frames).astype(dtype).tobytes())
        return tmp_path / name

    flat, counts = write("flat.raw", np.full((20, 32), 40000)), counts_of(LINES)
    for index, view in enumerate(counts * (not one_file)):
        write(f"p{index}.RAW", view)
    options = {"scan": write("all.bin", counts), "flat": flat} if one_file else {"scan": tmp_path}
    with open_scan(**options, raw=f"20x32:{form}", geometry=CONE) as scan:
        assert "there is a flat field" in " ".join(scan.assumptions)
        np.testing.assert_allclose(scan.read(), LINES, atol=1e-3)
    with pytest.raises(LfbpError, match="Check --raw"):
        open_scan(**options, raw=f"21x31:{form}", geometry=CONE)
    with pytest.raises(LfbpError, match="add --raw"):
        open_scan(**options, geometry=CONE)


def test_a_real_txrm_gives_its_views_angles_and_pixel(data, lfbp, tmp_path):
    path = data / "zeiss/txrm_test_chip_tomo.txrm"
    scan, geometry = read_scan(path), load_geometry(path)
    with olefile.OleFileIO(str(path)) as file:
        assert scan.read_view(6).tobytes() == file.openstream("ImageData1/Image7").read()
    assert (geometry.beam, geometry.projection_shape) == ("parallel", (7, 256, 256))
    assert geometry.volume.voxel_size == pytest.approx([0.1558e-3] * 3, rel=1e-3)
    turned = np.rad2deg(np.arccos(geometry.vectors[:, :3] @ geometry.vectors[0, :3].clip(-1, 1) * (1 - 1e-12)))
    np.testing.assert_allclose(turned, np.arange(7) * 15, atol=0.05)
    (tmp_path / "cut.txrm").write_bytes(path.read_bytes()[:500_000])
    lfbp("reconstruct", tmp_path / "cut.txrm", "-o", tmp_path / "v.tif", refused="truncated or damaged")


def test_another_programs_header_beside_each_raw_view_does_not_hide_it(tmp_path):
    for index, view in enumerate(LINES):
        view.tofile(tmp_path / f"p{index}.raw")
        (tmp_path / f"p{index}.mhd").write_text("ObjectType = Image\nNDims = 3\nDimSize = 32 20 1\n")
    write_volume(tmp_path / "p99.mhd", np.zeros((12, 24, 24)), CONE)
    with open_scan(tmp_path, raw="20x32:float32", geometry=CONE) as scan:
        np.testing.assert_array_equal(scan.read(), LINES)


@pytest.fixture
def xradia(tmp_path, monkeypatch):
    """Opens a cone scan of beads (x, y, z), in mm. The streams stand in for an OLE file.

    In a right-handed frame the beam runs along y, rows along z, and columns against x. The stage is turned by 180
    degrees less `Angles`. This is how TomoJAX reads the format.
    """

    def opened(beads, center_shift=0.0, seconds=(2.0,) * 40, flat_seconds=2.0):
        angles, (rows, columns) = np.arange(40) * 9.0, np.indices((24, 40))
        rays = np.stack([19.5 - center_shift - columns, np.full(rows.shape, 200), rows - 11.5], axis=-1)
        rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
        whole = {"NoOfImages": 40, "ImageHeight": 24, "ImageWidth": 40, "DataType": 10}
        real = {
            "Angles": angles,
            "PixelSize": 500,
            "StoRADistance": -100,
            "DtoRADistance": 100,
            "ExpTimes": seconds,
        }
        streams = {f"ImageInfo/{name}": np.uint32(value) for name, value in whole.items()}
        streams |= {f"ImageInfo/{name}": np.float32(value) for name, value in real.items()}
        streams["ReconSettings/CenterShift"] = np.float32(center_shift)
        streams["ReferenceData/Image"] = np.full((24, 40), 1e4 * flat_seconds, "f4")
        streams["ReferenceData/ExpTime"] = np.float32(flat_seconds)
        for index, turn in enumerate(np.exp(1j * np.deg2rad(180 - angles))):
            places = [np.array([(at := (x + 1j * y) * turn).real, at.imag + 100, z]) for x, y, z in beads]
            lines = sum(np.sqrt(np.maximum(1.44 - at @ at + (rays @ at) ** 2, 0)) for at in places)
            streams[f"ImageData1/Image{index + 1}"] = np.float32(1e4 * seconds[index] * np.exp(-lines))
        file = SimpleNamespace(
            exists=streams.__contains__,
            listdir=lambda: [name.split("/") for name in streams],
            openstream=lambda name: io.BytesIO(streams[name].tobytes()),
            close=lambda: None,
        )
        monkeypatch.setattr(olefile, "OleFileIO", lambda *_, **__: file)
        (tmp_path / "scan.txrm").touch()
        with open_scan(tmp_path / "scan.txrm", trust_flat=True) as scan:
            return Reconstructor.classical(scan.geometry).reconstruct(scan.read())

    return opened


def test_a_txrm_keeps_its_handedness(xradia):
    places = [np.argwhere(xradia([bead]) > 0.25).mean(axis=0)[::-1] for bead in [(0, 0, 0), *3 * np.eye(3)]]
    assert np.linalg.det(np.array(places[1:]) - places[0]) == pytest.approx(6**3, rel=0.1)


@pytest.mark.parametrize(
    "change",
    [{"center_shift": 3.0}, {"center_shift": -1.5}, {"flat_seconds": 0.5}, {"seconds": np.linspace(1, 3, 40)}],
)
def test_a_txrms_centre_shift_and_exposures_are_applied(xradia, change):
    plain, changed = xradia([(3, 1, 0)]), xradia([(3, 1, 0)], **change)
    assert np.sort(changed.ravel())[-12:].mean() == pytest.approx(0.5, rel=0.12)
    assert (changed > 0.25).sum() == pytest.approx((plain > 0.25).sum(), rel=0.15)
    assert abs(np.median(changed[:, 10:30, 10:30])) < 0.002
