import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_core.fbp.helical import HelicalWindow
from lfbp_core.fbp.stacked import StackedWindow
from lfbp_core.geometry.keys import merge
from lfbp_core.geometry.offset import half_fan, widening
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.operators.backprojector import Backprojector
from lfbp_core.operators.reference import voxel_centers
from lfbp_core.operators.weighted import weighted_backprojector
from long_parts import CIRCLE, ROWS, as_vectors, helix_keys, raised
from support import LAMINOGRAPHY, relative_error

PARALLEL = {"kind": "parallel", "angles": {"count": 40, "stop": 180}, "detector": {"shape": [ROWS, 48]}}


@pytest.mark.parametrize("angles", [{"count": 90, "stop": 1080}, {"count": 90, "start": 40, "stop": -1040}])
@pytest.mark.parametrize("feed", [10, -10])
def test_a_helix_is_the_circle_raised_by_its_feed_in_each_turn(angles, feed):
    helix = load_geometry(helix_keys(feed=feed, angles=angles))
    expected = raised(load_geometry({**CIRCLE, "angles": angles}), feed * (np.arange(90) - 44.5) / 30)
    np.testing.assert_allclose(helix.vectors, expected.vectors, atol=1e-9)
    wrapped = (np.linspace(angles.get("start", 0), angles["stop"], 90, endpoint=False) % 360).tolist()
    np.testing.assert_allclose(
        load_geometry(helix_keys(feed=feed, angles=wrapped)).vectors, helix.vectors, atol=1e-9
    )
    shuffled = as_vectors(helix.select_views(np.random.default_rng(0).permutation(90)))
    assert (axial_travel_of(shuffled).feed, shuffled.volume) == (pytest.approx(10), helix.volume)


def test_a_pitch_is_not_taken_for_a_feed():
    with pytest.raises(LfbpError, match="give 'feed'"):
        load_geometry({**CIRCLE, "kind": "helical", "pitch": 1})


@pytest.mark.parametrize("keys", [CIRCLE, PARALLEL], ids=["cone", "parallel"])
def test_stacked_circles_are_known_in_any_order(keys):
    circle = load_geometry(keys)
    stack = as_vectors(*(raised(circle, height) for height in (15, 45, 0, 30, 60)))
    assert [part[0] // circle.views for part in axial_travel_of(stack).parts] == [2, 0, 3, 1, 4]
    assert (stack.volume.shape[0], stack.volume.center[0]) == (ROWS + 60, pytest.approx(30))


def test_wobble_drift_dithering_and_tilt_are_no_travel():
    circle, turn, rng = load_geometry(CIRCLE), np.linspace(0, 2 * np.pi, 72), np.random.default_rng(0)
    for heights in (8 * np.sin(turn), 8 * np.sin(2 * turn), rng.normal(0, 2, 72), turn / 2, rng.integers(0, 3, 72)):
        assert axial_travel_of(raised(circle, heights)) is None
    assert axial_travel_of(raised(load_geometry(LAMINOGRAPHY), np.linspace(-4, 4, 24))) is None


@given(st.floats(0.2, 1.1), st.sampled_from([-1, 1]), st.floats(90, 900), st.floats(-2, 2), st.floats(-2, 2))
def test_a_helix_counts_each_line_once_and_only_where_the_detector_is(pitch, way, distance, roll, row):
    changes = {"source_origin": distance, "source_detector": 2 * distance, "detector.roll": roll}
    geometry = load_geometry(helix_keys(way * pitch, 4, **changes, **{"detector.center": [11.5 + row, 23.5]}))
    window = HelicalWindow(geometry, travel := axial_travel_of(geometry))
    share = travel.feed / travel.largest_feed(half_fan(geometry), window.period)
    assert (window.complete is None) == (share > 1) or abs(share - 1) < 0.01
    if window.complete is None:
        return
    heights = np.linspace(*window.complete, 9)
    weights, slopes = window(np.deg2rad(np.arange(-1800, 1800)), heights)
    np.testing.assert_allclose(weights.reshape(-1, 180, 9).sum(axis=0), 2, atol=1e-3)
    np.testing.assert_allclose(np.cumsum(slopes, axis=0) * np.pi / 180, weights, atol=0.15)
    for azimuth in np.arange(6):
        rim = 22 * np.array([np.cos(azimuth), np.sin(azimuth)])
        rays, sources = (geometry.vectors[:, :2] - each for each in (rim, 0))
        directions = travel.angles + np.angle((rays @ (1, 1j)) / (sources @ (1, 1j)))
        _, rows, depths = (geometry.matrices @ np.c_[np.tile(rim, (9, 1)), heights, np.ones(9)].T).swapaxes(0, 1)
        assert np.abs((rows / depths)[window(directions, heights)[0] > 1e-3] - 11.5).max() < 11.6


@given(st.lists(st.floats(6, 22), min_size=1, max_size=4))
def test_a_stack_shares_each_slice_out_in_favour_of_the_nearest_circle(steps):
    levels = np.cumsum([0, *steps])
    stack = as_vectors(*(raised(load_geometry(CIRCLE), level) for level in levels))
    heights = np.linspace(-12, levels[-1] + 12, 200)
    shares = StackedWindow(stack, axial_travel_of(stack))(heights)
    np.testing.assert_allclose(shares.sum(axis=0), 1, atol=1e-6)
    inner = (heights > 0) & (heights < levels[-1]) & (shares.max(axis=0) > 0.7)
    assert (np.abs(heights - levels[shares.argmax(axis=0)]) <= np.abs(heights - levels[:, None]).min(axis=0) + 1.5)[
        inner
    ].all()


TRAVELLING = {
    "helix": lambda: load_geometry(helix_keys(0.9, per_turn=40)),
    "rolled, descending": lambda: load_geometry(helix_keys(-0.7, per_turn=40, **{"detector.roll": 1.5})),
    "offset": lambda: load_geometry(helix_keys(0.4, per_turn=40, **{"detector.center": 12})),
    "coarse voxels": lambda: load_geometry(helix_keys(per_turn=40, volume={"voxel_size": 2.5})),
    "parallel": lambda: as_vectors(raised(load_geometry(merge(PARALLEL, {"angles.stop": 900})), np.arange(40.0))),
    "stack": lambda: as_vectors(*(raised(load_geometry(CIRCLE), level) for level in (0, 14, 29))),
}


@pytest.mark.parametrize("name", TRAVELLING)
def test_the_weighted_back_projection_has_an_exact_transpose_and_takes_views_in_any_groups(name):
    geometry, rng = TRAVELLING[name](), np.random.default_rng(0)
    margins, every = widening(geometry), np.arange(geometry.views)
    views = rng.normal(size=(2, geometry.views, ROWS, 48 + sum(margins))).astype(np.float32)
    probes = rng.normal(size=(2, *geometry.volume.shape)).astype(np.float32)
    backprojector = weighted_backprojector(get_backend("cpu"), geometry, geometry.volume, margins)
    whole, pieces = np.zeros((2, *probes.shape), dtype=np.float32)
    for volumes, groups in ((whole, [every]), (pieces, np.array_split(rng.permutation(every), 7))):
        for group in groups:
            backprojector.add(views[:, group], group, volumes)
        backprojector.finish(volumes)
    assert relative_error(pieces, whole) < 1e-3
    transposed = backprojector.transpose(whole + probes, every)
    assert np.vdot(transposed, views) == pytest.approx(np.vdot(whole + probes, whole), rel=1e-3)


@pytest.mark.parametrize("name", TRAVELLING)
def test_leaving_out_unseen_slices_changes_nothing(name):
    geometry, backend = TRAVELLING[name](), get_backend("cpu")
    views = np.random.default_rng(0).random(geometry.projection_shape, dtype=np.float32)
    volumes = np.zeros((1, *geometry.volume.shape), dtype=np.float32)
    Backprojector(backend, geometry, geometry.volume).add(views[None], np.arange(geometry.views), volumes)
    assert relative_error(volumes[0], backend.backproject(views, geometry)) < 1e-5


@pytest.mark.parametrize("name", ["helix", "rolled, descending", "coarse voxels"])
def test_the_kernels_weigh_each_voxel_by_the_direction_of_its_ray(name):
    geometry, backend = TRAVELLING[name]().select_views(slice(50, 53)), get_backend("cpu")
    views = np.random.default_rng(0).random(geometry.projection_shape, dtype=np.float32)
    depth, places = geometry.volume.shape[0], np.array([100.0, 120.3, 140.9])
    table = np.maximum(np.sin(np.arange(240)[:, None] / 40 + np.arange(depth) / 5), 0).astype(np.float32)
    found, expected = np.zeros((2, *geometry.volume.shape), dtype=np.float32)
    backend.add_weighted_backprojection(views, geometry, found, (table, places, 200.0))
    for view, source in enumerate(geometry.vectors[:, :2] @ (1, 1j)):
        fans = np.angle((source - voxel_centers(geometry)[0, ..., :2] @ (1, 1j)) / source)
        weights = table[np.rint(places[view] + 200 * fans).astype(int)].transpose(2, 0, 1)
        expected += weights * backend.backproject(views[[view]], geometry.select_views([view]))
    assert relative_error(found, expected) < 2e-3
