"""The search, on volumes whose flaws are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from lfbp_core import LfbpError
from lfbp_deploy.analysis.pores import search as searching
from lfbp_deploy.analysis.pores.search import search
from lfbp_deploy.analysis.pores.survey import survey
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_train.data.shapes import upright
from porous import image_of, matched, porous_part

SIDE = 72
MIDDLE = (SIDE - 1) / 2
BLOCK = upright("box", (0, 0, 0), (26, 24, 28), 1, 0.3)


def _found(image, voxel_size=(1, 1, 1)):
    voxels = Voxels.of(image.astype(np.float32), voxel_size)
    return search(voxels, survey(voxels, 10**9), 10**9)


def _ball(place, diameter, value=-1):
    return upright("ellipsoid", place, [diameter / 2] * 3, value)


def _flaws(*shapes, **options):
    return _found(image_of([*shapes], SIDE, **options)).flaws


def _radii():
    return np.hypot(*np.ogrid[-MIDDLE : MIDDLE + 1, -MIDDLE : MIDDLE + 1])


_SPOILED = {
    "as it is": lambda image, rng: image,
    "in other grey values": lambda image, rng: 9000 * image + 12000,
    "cupped": lambda image, rng: image * (1 + 0.25 * (_radii() / 30) ** 2),
    "with uneven noise": lambda image, rng: (
        image + rng.normal(0, 1, image.shape) * 0.2 * np.exp(-((_radii() / 18) ** 2))
    ),
    "with rings": lambda image, rng: (
        image + sum(depth * np.exp(-2 * (_radii() - at) ** 2) for at, depth in ((9, -0.3), (17, 0.4), (23, -0.35)))
    ),
    "with half rings": lambda image, rng: (
        image - 0.35 * np.exp(-2 * (_radii() - 21) ** 2) * (np.arange(SIDE) > MIDDLE)
    ),
}


@pytest.mark.parametrize("spoiled", _SPOILED)
@pytest.mark.parametrize("seed", range(3))
def test_the_porosity_and_the_pores_are_right(seed, spoiled):
    if (seed, spoiled) == (1, "with half rings"):
        pytest.xfail("the ring is in the block for only a short arc at its end, which then looks like a crack")
    part = porous_part(seed, SIDE, 50, 3.6)
    found = _found(_SPOILED[spoiled](image_of(part.shapes, SIDE, seed), np.random.default_rng(seed)))
    pores = found.flaws.of_kind("pore")
    hits, false = matched(part, pores.center, (SIDE,) * 3)
    assert found.part_volume == pytest.approx(part.volume, rel=0.015)
    assert pores.volume.sum() / found.part_volume == pytest.approx(
        part.porosity, rel=0.1 if "rings" in spoiled else 0.05
    )
    assert np.mean(hits[part.diameters >= 3] >= 0) >= 0.9
    assert not len(false)
    assert len(pores) == len(found.flaws)


@pytest.mark.parametrize(("noise", "blur"), [(0, 0.5), (0.2, 0.6), (0.05, 1.3)])
def test_a_sound_part_has_no_flaw_however_thin_its_walls(noise, blur):
    walls = [
        upright("box", (0, at, 0), (25, width / 2, 25), 1, 0.05) for at, width in ((-28, 2), (-17, 3.5), (-4, 6))
    ]
    shapes = [*walls, upright("box", (0, 18, 0), (25, 10, 25), 1, 0.05)]
    assert not len(_flaws(*shapes, noise=noise, blur=blur))


@pytest.mark.parametrize("length", [2, 6])
def test_the_faded_ends_that_a_cone_beam_leaves_hold_no_pore(length):
    depths = np.maximum(28 - np.abs(np.arange(SIDE) - MIDDLE), 0)[:, None, None]
    image = image_of([BLOCK, _ball((5, 5, 20), 3.5)], SIDE, noise=0) * (1 - 0.4 * np.exp(-depths / length))
    flaws = _found(image + np.random.default_rng(0).normal(0, 0.1, image.shape)).flaws
    assert flaws.diameter == pytest.approx([3.5], rel=0.15)


def test_a_pore_in_a_thin_wall_and_one_just_under_the_surface_are_measured():
    wall, block = upright("box", (0, -22, 0), (25, 3.5, 25), 1), upright("box", (0, 10, 0), (25, 18, 25), 1)
    pores = _flaws(wall, block, _ball((3, -22, 0), 3.5), _ball((0, 24.5, 4), 4)).of_kind("pore")
    assert pores.diameter == pytest.approx([4, 3.5], rel=0.07)
    assert pores.distance_to_surface == pytest.approx([1.5, 1.75], abs=0.6)


def test_each_pore_has_its_place_its_shape_and_its_distances():
    needle = upright("ellipsoid", (-8, 6, -10), (9, 2, 2), -1, 1.0)
    flaws = _flaws(
        upright("box", (0, 0, 0), (26, 24, 28), 1), _ball((10, -8.3, 12), 10), _ball((10, 2.7, 12), 6), needle
    )
    assert flaws.center[0] - MIDDLE == pytest.approx([12, -8.3, 10], abs=0.1)
    assert flaws.volume == pytest.approx(np.pi / 6 * np.array([1000, 288, 216]), rel=0.03)
    assert flaws.largest_diameter == pytest.approx([10, 18, 6], rel=0.16)
    assert flaws.largest_diameter[[0, 2]] == pytest.approx([10, 6], rel=0.03)
    assert flaws.sphericity == pytest.approx([1, 0.73, 1], abs=0.05)
    assert flaws.distance_to_surface[[0, 2]] == pytest.approx([10.7, 13], abs=0.6)
    assert flaws.gaps((1, 1, 1))[[0, 2]] == pytest.approx([3, 3], abs=0.6)


def test_sizes_are_in_the_unit_of_voxels_that_are_not_cubes():
    image = image_of([BLOCK, _ball((0, 0, 0), 12)], SIDE)
    pore = _found(image.reshape(SIDE // 2, 2, SIDE, SIDE).mean(axis=1), (0.2, 0.1, 0.1)).flaws
    assert [*pore.diameter, *pore.largest_diameter] == pytest.approx([1.2, 1.2], rel=0.06)


def test_a_crack_of_a_third_of_a_voxel_is_one_flat_pore():
    crack = upright("cylinder", (3, 2, 0), (10, 10, 0.5), -1 / 3)
    crack = replace(crack, axes=Rotation.from_rotvec((0.9, 0.3, 0)).as_matrix() @ crack.axes)
    pores = _flaws(BLOCK, crack)
    assert pores.volume == pytest.approx([100 * np.pi / 3], rel=0.2)
    assert pores.largest_diameter == pytest.approx([20], rel=0.15)
    assert pores.sphericity < 0.3


def test_voids_that_are_open_or_designed_are_no_pores():
    bore, blind = (
        upright("cylinder", (12, 10, 0), (4, 4, 28), -1),
        upright("cylinder", (12, -10, 18), (5, 5, 10), -1),
    )
    slit = upright("box", (-12, -12, 20), (7, 1, 8), -1)
    chamber = upright("box", (-9, 6, -8), (9, 9, 10), -1)
    found = _found(image_of([BLOCK, bore, blind, slit, chamber, _ball((10, -8, -12), 5)], SIDE))
    assert found.flaws.kind.tolist() == ["cavity", "open", "pore"]
    solid = 8 * (26 * 24 * 28 - 56 - 810) - np.pi * (16 * 56 + 25 * 20)
    assert found.part_volume == pytest.approx(solid, rel=0.005)


def test_a_dense_inclusion_is_found_and_spoils_no_pore():
    flaws = _flaws(BLOCK, _ball((0, 5, 0), 8, 3), _ball((0, 13, 0), 4), _ball((-9, -9, 9), 3, 1))
    assert flaws.kind.tolist() == ["inclusion", "pore", "inclusion"]
    assert flaws.diameter[:2] == pytest.approx([8, 4], rel=0.07)


def test_a_single_slice_is_analysed_by_areas():
    holes = [upright("cylinder", (at, at / 2, 0), (size / 2, size / 2, 99), -1) for at, size in ((-12, 7), (4, 4))]
    found = _found(image_of([BLOCK, *holes], SIDE, noise=0.03)[35:36])
    assert found.flaws.volume == pytest.approx(np.pi / 4 * np.array([49, 16]), rel=0.06)
    assert found.part_volume == pytest.approx(52 * 48, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_blocks_give_the_same_flaws(seed, monkeypatch):
    part = porous_part(seed, SIDE, 80)
    worm = upright("ellipsoid", (0, 22, 0), (1.5, 2, 16), -0.6)
    image = image_of([*part.shapes, worm], SIDE, seed)
    whole = _found(image)
    monkeypatch.setattr(searching, "_SIDES", (8, 13 + seed))
    cut = _found(image)
    assert cut.flaws.kind.tolist() == whole.flaws.kind.tolist()
    assert cut.part_volume == pytest.approx(whole.part_volume, rel=1e-5)
    for name in ("center", "volume", "largest_diameter", "distance_to_surface"):
        np.testing.assert_allclose(getattr(cut.flaws, name), getattr(whole.flaws, name), rtol=1e-4)


def test_a_volume_with_no_part_is_refused():
    with pytest.raises(LfbpError, match="no material"):
        _found(np.zeros((20, 20, 20)))
