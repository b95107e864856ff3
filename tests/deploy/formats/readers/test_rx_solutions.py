"""Real headers, with views that are traced from their poses by this file's own code."""

import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_deploy import inspect, open_scan, open_volume, reconstruct
from support import brief_model, counts_of, write_folder

SHAPES = {"part": (2872, 1432), "wire": (1912, 1912)}


def _lines(data, name):
    return (data / "headers/rx-solutions" / name / "geom.csv").read_text().splitlines()


def _poses(lines):
    return np.array([line.split(";")[1:13] for line in lines[2:]], float).reshape(-1, 4, 3)


def _scan(folder, lines, shape, balls):
    """Of balls with a centre in the header's own frame, and a radius."""
    down, across = ((np.arange(side) + 0.5) / side * 2 - 1 for side in shape)
    views = np.zeros((len(lines) - 2, *shape))
    for view, (source, middle, top, right) in zip(views, _poses(lines), strict=True):
        rays = middle + down[:, None, None] * (middle - top) + across[:, None] * (right - middle) - source
        rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
        for center, radius in balls:
            view += (
                0.05
                * 2
                * np.sqrt(np.maximum(radius**2 - np.square(np.cross(rays, center - source)).sum(axis=-1), 0))
            )
    write_folder(folder / "Proj", counts_of(views), "img_{:05d}.tif")
    (folder / "geom.csv").write_text("\r\n".join(lines))
    return folder


@pytest.mark.parametrize("name", SHAPES)
def test_a_real_header_alone_gives_a_cone_with_a_leaning_detector(data, name):
    found = inspect(data / "headers/rx-solutions" / name)
    assert tuple(found["shape"][1:]) == SHAPES[name]
    assert found["geometry"]["kind"] == "cone"
    assert found["geometry"]["detector"]["pixel_size"] == pytest.approx([0.15, 0.15], rel=1e-4)
    assert abs(found["geometry"]["detector"]["lean"]) == pytest.approx(0.45, abs=0.05)


@pytest.mark.parametrize(("name", "shape", "size"), [("part", (128, 64), 8.0), ("wire", (80, 80), 3.0)])
def test_a_ball_comes_out_at_its_true_size_and_place(data, tmp_path, name, shape, size):
    lines = _lines(data, name)
    lines = lines[:2] + lines[2::8]
    level = _poses(lines)[:, 0, 1].mean()
    ball = np.array([1.5 * size, level + size, -size])
    scan = _scan(tmp_path, lines, shape, [(ball, size)])
    for backend in ("cpu", "fast"):
        volume = open_volume(reconstruct(scan, tmp_path / f"{backend}.h5", backend=backend, air=40000))
        assert volume.provenance["geometry_check"] == [{"verdict": "confirmed", "changes": []}]
        z, y, x = load_geometry(volume.provenance["geometry"]).volume.coordinates()
        places = np.stack(np.broadcast_arrays(x, level - z[:, None, None], y[:, None]), axis=-1)
        near = np.linalg.norm(places - ball, axis=-1) < 1.5 * size
        shares, voxel = volume.read()[near] / 0.05, volume.voxel_size[0]
        assert shares @ places[near] / shares.sum() == pytest.approx(ball, abs=0.1 * voxel)
        assert np.cbrt(shares.sum() * np.prod(volume.voxel_size) * 3 / 4 / np.pi) == pytest.approx(size, rel=0.01)
    if name == "wire":
        model = brief_model(tmp_path, {"training": {"steps": 1}}, like=scan, air=40000)
        learned = open_volume(reconstruct(scan, tmp_path / "learned.h5", model=model, air=40000)).read()
        assert learned[near].sum() == pytest.approx(volume.read()[near].sum(), rel=0.05)


def test_poses_that_are_no_circle_stay_as_they_are_and_a_damaged_list_is_refused(data, tmp_path):
    lines = _lines(data, "wire")[:14]
    cells = lines[5].split(";")
    lines[5] = ";".join([cells[0], str(float(cells[1]) + 5), *cells[2:]])
    with open_scan(_scan(tmp_path, lines, (16, 16), []), air=40000, trust_geometry=True) as scan:
        np.testing.assert_allclose(scan.geometry.vectors[:, :2], _poses(lines)[:, 0, ::2])
    (tmp_path / "geom.csv").write_text("\n".join(lines)[:-20])
    with pytest.raises(LfbpError, match="line 14"):
        open_scan(tmp_path)


def test_a_list_that_a_spreadsheet_has_rearranged_gives_the_same_poses(data, tmp_path):
    lines = _lines(data, "wire")[:14]
    expected = inspect(_scan(tmp_path, lines, (16, 16), []), air=40000)["geometry"]
    cells = [[*line.split(";")[:13], "remark"][::-1] for line in lines]
    text = "\n".join(["sep=;", "Poses", "", *(";".join(row) for row in cells), ";;;"])
    (tmp_path / "geom.csv").write_text(text.replace(".", ","), "utf-16")
    assert inspect(tmp_path, air=40000)["geometry"] == expected
