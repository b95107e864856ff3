import numpy as np
import olefile
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.formats.finding import read_scan
from lfbp_deploy import open_scan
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
