"""Laminography with no projector, against exact line integrals and the general solver."""

import json

import h5py
import numpy as np
import pytest
from scipy.linalg import toeplitz

from lfbp_core import get_backend, load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_deploy import total_variation
from lfbp_deploy.methods.plates.layers import Layers
from lfbp_deploy.methods.plates.planar_views import PlanarViews
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from support import relative_error, with_noise, write_yaml

PLATE = {
    "kind": "laminography",
    "source_origin": 200,
    "source_detector": 400,
    "tilt": 45,
    "angles": {"count": 30},
    "detector": {"shape": [44, 48], "pixel_size": 2},
    "volume": {"shape": [10, 32, 36], "voxel_size": 1},
}
SCANS = {
    "from above": {"tilt": -55, "angles.stop": -360},
    "uneven angles": {"angles": np.sort(np.random.default_rng(0).uniform(0, 360, 31)).tolist()},
    "a turned detector": {
        "detector.roll": 20,
        "detector.slant": 8,
        "detector.lean": -6,
        "detector.center": [19, 26],
    },
    "a flat detector": {"detector.orientation": "flat", "detector.shape": [56, 56]},
    "large voxels": {"volume": {"shape": [6, 18, 16], "voxel_size": 2}},
    "small voxels": {"volume": {"shape": [16, 40, 40], "voxel_size": 0.6}},
    "oblong voxels off the axis": {
        "volume": {"shape": [8, 25, 21], "voxel_size": [1.3, 0.8, 1.1], "center": [0.5, -4, 5]}
    },
    "a near source": {"source_origin": 70, "source_detector": 140},
}
GEOMETRIES = {name: load_geometry(merge(PLATE, changes)) for name, changes in SCANS.items()}
GEOMETRIES["a parallel beam"] = load_geometry(
    {
        "kind": "parallel",
        "tilt": 40,
        "angles": {"count": 30},
        "detector": {"shape": [44, 48]},
        "volume": PLATE["volume"],
    }
)


def _board(seed, half_width=200):
    rng = np.random.default_rng(seed)
    reach = min(half_width - 3, 40)
    places = rng.uniform((-reach, -reach, -1.5), (reach, reach, 1.5), (reach**2 // 20, 3))
    balls = [upright("ellipsoid", place, [rng.uniform(1.5, 3)] * 3, 0.1) for place in places]
    return [upright("box", (0, 0, 0), (half_width, half_width, 4.7), 0.02), *balls]


def _complex(spectra):
    return spectra.view(np.complex64)


@pytest.mark.parametrize("count", [1, 2, 7, 66])
def test_levinsons_recursion_solves_each_frequencys_system(count):
    rng = np.random.default_rng(count)
    columns = np.exp(1j * np.multiply.outer(np.arange(count), rng.uniform(-3, 3, (2, 16, 40)))).sum(axis=-1)
    columns = columns.astype(np.complex64)
    diagonal = rng.uniform(41, 60, (2, 16)).astype(np.float32)
    sides = rng.standard_normal((count, 2, 32), np.float32)
    solved = sides.copy()
    get_backend("cpu").solve_toeplitz(columns.view(np.float32), diagonal, solved)
    for row, column in np.ndindex(2, 16):
        matrix = toeplitz(np.r_[diagonal[row, column], columns[1:, row, column]])
        assert relative_error(matrix @ _complex(solved)[:, row, column], _complex(sides)[:, row, column]) < 1e-4


@pytest.mark.parametrize("name", GEOMETRIES)
def test_back_projection_is_the_adjoint_of_projection(name):
    padded, engine, rng = PaddedGrid(GEOMETRIES[name]), get_backend("cpu"), np.random.default_rng(0)
    layers = Layers(padded)
    shifts = PlanarViews(padded, layers).shifts
    given = rng.standard_normal((layers.count, 5, layers.spectrum_shape[1]), np.float32)
    views = rng.standard_normal((7, *layers.spectrum_shape), np.float32)
    projected, added = np.zeros_like(views), np.zeros_like(given)
    engine.project_layers(given, 3, 23, shifts, projected)
    engine.backproject_layers(views, 3, 23, shifts, added)
    assert np.vdot(projected, views) == pytest.approx(np.vdot(given, added), rel=1e-3)
    with pytest.raises(ValueError, match="shape"):
        engine.project_layers(given, 3, 25, shifts, projected)


@pytest.mark.parametrize(("seed", "name"), enumerate(GEOMETRIES))
def test_a_wide_plate_comes_out_as_well_as_by_the_general_solver(seed, name):
    geometry, shapes = GEOMETRIES[name], _board(seed)
    views, truth = with_noise(line_integrals(shapes, geometry), 40), voxelise(shapes, geometry.volume)
    plate, general = (total_variation(views, geometry, backend=each) for each in ("auto", "cpu"))
    assert relative_error(plate, truth) < min(0.3, 1.1 * relative_error(general, truth))
    assert plate.mean() == pytest.approx(truth.mean(), rel=0.02)
    assert relative_error(plate, general) > 0.01


def test_a_part_that_fits_the_volume_has_air_around_it_and_an_empty_scan_stays_empty():
    geometry, shapes = load_geometry(PLATE), _board(0, 12)
    views, truth = line_integrals(shapes, geometry), voxelise(shapes, geometry.volume)
    image = total_variation(with_noise(views, 40), geometry)
    assert relative_error(image, truth) < 0.2
    assert image[:, :, :4].max() < 0.002
    assert not total_variation(0 * views, geometry).any()


def test_the_image_scales_with_the_unit_of_length():
    views = with_noise(line_integrals(_board(1), load_geometry(PLATE)), 35)
    in_metres = {
        "source_origin": 2e-3,
        "source_detector": 4e-3,
        "detector.pixel_size": 2e-5,
        "volume.voxel_size": 1e-5,
    }
    assert (
        relative_error(1e-5 * total_variation(views, merge(PLATE, in_metres)), total_variation(views, PLATE)) < 2e-3
    )


def test_a_void_in_solder_has_no_bright_dot():
    geometry = load_geometry(merge(PLATE, {"angles.count": 48, "volume.shape": [11, 33, 33]}))
    places = [(x, y, 0) for x in (-8, 8) for y in (-8, 8)]
    shapes = [upright("box", (0, 0, -4.5), (200, 200, 1), 0.1)]
    shapes += [upright("ellipsoid", place, (6.3, 6.3, 3.2), 1) for place in places]
    shapes += [
        upright("ellipsoid", place, [radius] * 3, -1)
        for place, radius in zip(places, (1.9, 2.1, 2.3, 2.5), strict=True)
    ]
    views = with_noise(line_integrals(shapes, geometry), 35)
    plate, general = (total_variation(views, geometry, backend=each)[5, 8::16, 8::16] for each in ("auto", "cpu"))
    assert plate.max() < 0.16
    assert plate.mean() < general.mean() / 3


def _run(lfbp, folder, keys, *flags):
    np.save(folder / "scan.npy", with_noise(line_integrals(_board(2), load_geometry(keys)), 40))
    arguments = ["--geometry", write_yaml(folder / "g.yaml", keys), "--input", "attenuation", "--trust-geometry"]
    said = lfbp(
        "reconstruct",
        folder / "scan.npy",
        *arguments,
        "--method",
        "tv",
        *flags,
        "--overwrite",
        "-o",
        folder / "v.h5",
    )
    with h5py.File(folder / "v.h5") as file:
        return file["volume"][:], json.loads(file["volume"].attrs["provenance"]), said.err


def test_a_box_is_that_part_of_the_whole(lfbp, tmp_path):
    keys = merge(PLATE, {"detector.shape": [96, 96], "volume.shape": [10, 64, 64]})
    whole, notes, said = _run(lfbp, tmp_path, keys, "--backend", "fast")
    assert notes["solver"] == "plate"
    assert "exact kernels" not in said
    box, _, _ = _run(lfbp, tmp_path, keys, "--box", "4:6,24:40,20:36")
    assert relative_error(box, whole[4:6, 24:40, 20:36]) < 0.08


def test_where_it_does_not_apply_the_general_solver_runs_and_says_why(lfbp, tmp_path):
    wobbling = describe(load_geometry(PLATE).select_views(slice(None)))
    wobbling["vectors"] = np.add(wobbling["vectors"], np.outer(50 * np.sin(range(30)), np.eye(12)[2])).tolist()
    near = merge(PLATE, {"source_origin": 45, "source_detector": 90})
    for keys, flags, cause in (
        (wobbling, [], "one height"),
        (near, [], "is thick"),
        (PLATE, ["--metal"], "--metal weighs"),
    ):
        _, notes, said = _run(lfbp, tmp_path, keys, "--iterations", 1, *flags)
        assert "solver" not in notes
        assert cause in said.partition("The plate solver does not apply")[2]
