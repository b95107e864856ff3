import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfbp_core.priors.edges import apply_edge_step, edge_strengths
from support import relative_error

STEP = {"threshold": 0.03, "floor": 0.003, "stiffness": 1e-6, "gain": 1}
shapes = st.tuples(st.integers(1, 5), st.integers(1, 19), st.integers(1, 19))


def _stepped(volume, step=STEP):
    result = np.array(volume, dtype=np.float32)
    apply_edge_step(result, step)
    return result


def _plate(side=96, value=1.0):
    plate = np.zeros((1, side, side))
    plate[:, 20:70, 25:80] = value
    return plate


def test_a_plate_that_lost_its_low_frequencies_gets_them_back():
    plate, frequencies = _plate(), np.hypot(np.fft.fftfreq(96)[:, None], np.fft.rfftfreq(96))
    kept = np.where(frequencies == 0, 1, 1 - np.exp(-((frequencies / 0.02) ** 2)))
    hollow = np.fft.irfft2(np.fft.rfft2(plate) * kept)
    assert relative_error(hollow, plate) > 0.4
    assert relative_error(_stepped(hollow), plate) < 0.1


def test_a_faint_object_keeps_its_edges_when_a_dense_one_is_far_enough():
    scene = _plate(160, 0.2)
    scene[:, 120:140, 120:140] = 1
    assert relative_error(_stepped(scene)[:, :90, :90], scene[:, :90, :90]) < 0.03


@pytest.mark.parametrize(("distance", "strength"), [(20, 1), (21, 0)])
def test_an_edge_sets_the_threshold_for_twenty_slices(distance, strength):
    volume = np.zeros((30, 8, 8), dtype=np.float32)
    volume[0, :, 4:] = 1
    nearby, overall = edge_strengths(volume)
    assert overall == 1
    np.testing.assert_array_equal(nearby[distance], strength)


@given(shapes, st.integers(-9, 9), st.integers(0, 99))
def test_the_unit_does_not_matter_and_each_slice_keeps_its_mean(shape, exponent, seed):
    volume = np.random.default_rng(seed).random(shape)
    result = _stepped(volume)
    assert relative_error(_stepped(volume * 10.0**exponent) / 10.0**exponent, result) < 1e-4
    np.testing.assert_allclose(result.mean(axis=(1, 2)), volume.mean(axis=(1, 2)), atol=1e-5)


@given(shapes, st.integers(0, 99))
def test_swapping_x_and_y_swaps_the_result(shape, seed):
    volume = np.random.default_rng(seed).random(shape)
    assert relative_error(_stepped(volume.swapaxes(1, 2)).swapaxes(1, 2), _stepped(volume)) < 1e-4


@pytest.mark.parametrize("value", [0, 3])
def test_a_volume_with_no_edges_is_left_alone(value):
    np.testing.assert_array_equal(_stepped(np.full((2, 5, 6), value)), value)


def test_the_number_of_threads_does_not_matter(monkeypatch):
    volume, results = np.random.default_rng(0).random((7, 12, 10)), []
    for threads in ("1", "3"):
        monkeypatch.setenv("LFBP_THREADS", threads)
        results.append(_stepped(volume))
    np.testing.assert_allclose(*results, atol=1e-6)
