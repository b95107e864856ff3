"""The scans are made by propagating the wave itself, which the correction only approximates."""

from contextlib import closing

import h5py
import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.model.manifest import read_model
from lfbp_deploy import open_scan
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.setting_up import open_acquisition
from support import ball_scan, brief_model, counts_of, relative_error, write_nxtomo

PIXEL, KEV, RATIO, DISTANCE = 0.002, 25.0, 150.0, 30.0
PARALLEL = {"kind": "parallel", "angles": {"count": 4}, "detector": {"shape": [72, 96], "pixel_size": PIXEL}}
_Y, _X = np.ogrid[-35.5:36, -47.5:48]
TRUTH = 0.2 * np.exp(-(((_X - 4) ** 2 + _Y**2) ** 2) / 18**4) - 0.03 * np.exp(-((_X + 2) ** 2 + (_Y - 3) ** 2) / 14)


def _propagated(distance):
    """The line integrals that a plane wave shows that far behind the object, by the angular spectrum."""
    wave = np.exp(-TRUTH / 2 * (1 + 1j * RATIO))
    squares = np.fft.fftfreq(72, PIXEL)[:, None] ** 2 + np.fft.fftfreq(96, PIXEL) ** 2
    wave = np.fft.ifft2(np.fft.fft2(wave) * np.exp(-1j * np.pi * 1.2398e-6 / KEV * distance * squares))
    return np.tile(-np.log(np.abs(wave) ** 2), (4, 1, 1))


def _read(path, **options):
    with open_scan(path, keep_zingers=True, **options) as scan:
        return scan.read()


@pytest.fixture
def stored(tmp_path):
    np.save(tmp_path / "scan.npy", _propagated(DISTANCE))
    return tmp_path / "scan.npy"


def test_a_parallel_beams_fringes_become_attenuation(stored):
    options = {"geometry": PARALLEL, "input": "attenuation"}
    assert relative_error(_read(stored, **options)[0], TRUTH) > 0.05
    assert relative_error(_read(stored, paganin=RATIO, energy=KEV, distance=DISTANCE, **options)[0], TRUTH) < 0.01
    halved = _read(stored, paganin=RATIO, energy=KEV, distance=DISTANCE, bin=2, **options)[0]
    assert relative_error(halved, TRUTH.reshape(36, 2, 48, 2).mean(axis=(1, 3))) < 0.02


def test_a_cone_follows_the_fresnel_scaling_theorem(stored):
    """A source 40 mm before the object and a detector 120 mm behind it act like a plane wave over 30 mm."""
    cone = {**PARALLEL, "kind": "cone", "source_origin": 40, "source_detector": 160}
    cone["detector"] = {"shape": [72, 96], "pixel_size": 4 * PIXEL}
    assert (
        relative_error(_read(stored, geometry=cone, input="attenuation", paganin=RATIO, energy=KEV)[0], TRUTH)
        < 0.01
    )


def test_it_agrees_with_algotom(tmp_path):
    filtering = pytest.importorskip("algotom.prep.filtering")
    views = ball_scan(load_geometry(PARALLEL), (0.05, 0, 0.02), 0.06, 8)
    np.save(tmp_path / "scan.npy", views)
    options = {"geometry": PARALLEL, "input": "attenuation", "paganin": 900, "energy": KEV, "distance": DISTANCE}
    factor = np.pi * 1.2398e-6 / KEV * DISTANCE * 900 / PIXEL**2
    # Its own padding would stretch the filter.
    padded = np.pad(np.exp(-views[0]), 100, "edge")
    expected = -np.log(filtering.fresnel_filter(padded, factor, dim=2, pad=0, apply_log=False))[100:-100, 100:-100]
    assert relative_error(views[0], expected) > 0.1
    assert relative_error(_read(tmp_path / "scan.npy", **options)[0], expected) < 0.002


@pytest.mark.parametrize("layout", ["nxtomo", "dxchange"])
def test_the_energy_and_the_distance_come_from_the_file_unless_a_flag_gives_them(tmp_path, layout):
    frames, path = counts_of(_propagated(DISTANCE)), tmp_path / "scan.h5"
    if layout == "nxtomo":
        fields = {
            "instrument/beam/incident_energy": (KEV, "keV"),
            "sample/rotation_angle": ([0, 45, 90, 135], "degrees"),
            "instrument/detector/distance": (DISTANCE / 1000, "m"),
            **{f"instrument/detector/{axis}_pixel_size": (1000 * PIXEL, "um") for axis in "xy"},
        }
        write_nxtomo(path, frames, [0] * 4, fields)
    else:
        with h5py.File(path, "w") as file:
            file["exchange/data"], instrument = frames, file.create_group("measurement/instrument")
            instrument["monochromator/energy"], instrument["detector_motor_stack/setup/z"] = (
                [1000 * KEV],
                [DISTANCE],
            )
            file["exchange/theta"] = [0, 45, 90, 135]
            instrument["objective/resolution"] = [1000 * PIXEL]
    assert relative_error(_read(path, air=40000, paganin=RATIO)[0], TRUTH) < 0.01
    assert relative_error(_read(path, air=40000, paganin=RATIO, energy=KEV / 3)[0], TRUTH) > 0.05
    assert relative_error(_read(path, air=40000, paganin=RATIO / 3, distance=3 * DISTANCE)[0], TRUTH) < 0.01


def test_a_model_remembers_it(stored, tmp_path):
    options = {"input": "attenuation", "paganin": RATIO, "energy": KEV, "distance": DISTANCE, "crop": "32:40"}
    model = brief_model(tmp_path, {"geometry": PARALLEL}, like=stored, **options)
    np.testing.assert_array_equal(_read(stored, model=model), _read(stored, geometry=PARALLEL, **options))
    with (
        closing(open_acquisition(stored, ScanOptions(), model=read_model(model))) as scan,
        closing(open_acquisition(stored, scan.settled_options(), geometry=scan.planned)) as on_a_worker,
    ):
        np.testing.assert_array_equal(on_a_worker.read([0]), scan.read([0]))
    assert relative_error(_read(stored, model=model, paganin=0), np.load(stored)[:, 32:40]) < 1e-5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"paganin": 100, "distance": 30}, "Give --energy"),
        ({"paganin": 100, "energy": 25}, "Give --distance"),
        ({"paganin": 100, "energy": 25, "distance": 30, "geometry": {"angles": {"count": 4}}}, "pixel size"),
        ({"energy": 25}, "go with --paganin"),
        ({"paganin": -1}, "delta/beta"),
        ({"paganin": 100, "energy": 0}, "must be positive"),
    ],
)
def test_what_is_missing_is_named(stored, options, cause):
    with pytest.raises(LfbpError, match=cause):
        _read(stored, **{"geometry": PARALLEL, "input": "attenuation", **options})


def test_a_pixel_size_in_another_unit_is_warned_of(stored, caplog):
    options = {"paganin": RATIO, "energy": KEV, "distance": DISTANCE, "set": {"detector.pixel_size": 2}}
    _read(stored, geometry=PARALLEL, input="attenuation", **options)
    assert "does almost nothing" in caplog.text


@pytest.mark.parametrize("crop", [np.s_[32:40], np.s_[30:44, 20:70]], ids=["rows", "both"])
@pytest.mark.parametrize("factor", [1, 2])
def test_a_crop_gives_that_part_of_the_whole_view(stored, crop, factor):
    options = {"geometry": PARALLEL, "input": "attenuation", "paganin": RATIO, "energy": KEV, "distance": DISTANCE}
    part = tuple(slice(each.start // factor, each.stop // factor) for each in np.index_exp[crop])
    whole = _read(stored, bin=factor, **options)[0]
    assert relative_error(_read(stored, crop=crop, bin=factor, **options)[0], whole[part]) < 1e-3


def test_unlit_rows_beyond_the_crop_do_not_leak_in(tmp_path):
    counts = counts_of(_propagated(DISTANCE))
    counts[:, :8] = 3
    np.save(tmp_path / "scan.npy", counts)
    options = {"geometry": PARALLEL, "air": 40000, "paganin": RATIO, "energy": KEV, "distance": DISTANCE}
    assert relative_error(_read(tmp_path / "scan.npy", crop="8:", **options)[0], TRUTH[8:]) < 0.01


@pytest.mark.parametrize(("unit", "size"), [("um", 1e3), ("cm", 0.1)])
def test_lengths_may_be_in_any_unit_and_a_model_remembers_which(stored, tmp_path, unit, size):
    cone = {**PARALLEL, "kind": "cone", "source_origin": 40 * size, "source_detector": 160 * size}
    cone["detector"] = {"shape": [72, 96], "pixel_size": 4 * PIXEL * size}
    options = {"input": "attenuation", "paganin": RATIO, "energy": KEV, "unit": unit}
    assert relative_error(_read(stored, geometry=cone, **options)[0], TRUTH) < 0.01
    model = brief_model(tmp_path, {"geometry": {**cone, "volume": {"shape": [2, 96, 96]}}}, like=stored, **options)
    assert relative_error(_read(stored, model=model)[0], TRUTH) < 0.01


def test_a_near_source_magnifies_though_its_fan_is_narrow(tmp_path):
    frames = counts_of(np.concatenate([np.zeros((1, 72, 96)), _propagated(DISTANCE)]))
    lengths = {"source/distance": -40, "detector/distance": 120, "detector/x_pixel_size": 4 * PIXEL}
    lengths["detector/y_pixel_size"] = 4 * PIXEL
    fields = {f"instrument/{name}": (value, "mm") for name, value in lengths.items()}
    fields["sample/rotation_angle"] = ([0, 0, 45, 90, 135], "degree")
    path = write_nxtomo(tmp_path / "s.nx", frames, [1, 0, 0, 0, 0], fields)
    with open_scan(path, paganin=RATIO, energy=KEV, keep_zingers=True, trust_flat=True) as scan:
        assert scan.geometry.beam == "parallel"
        assert relative_error(scan.read()[0], TRUTH) < 0.01
