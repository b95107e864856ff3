import threading

import numpy as np
import pytest
from PIL import Image

import lfbp_deploy
from lfbp_core import LfbpError, load_geometry
from lfbp_deploy import Cancelled, Listener
from support import CONE, FAN, cluttered_scan, stored_scan, with_noise


class Recorder(Listener):
    def __init__(self, stop_at=None):
        self.calls, self.stop_at = [], stop_at

    def progress(self, stage, done, total):
        self.calls.append((stage, done, total))
        if (stage, done) == self.stop_at:
            self.cancel()


def test_a_listener_follows_the_work_and_gets_the_verdict(tmp_path):
    scan, _, geometry = stored_scan(tmp_path, CONE)
    with Recorder() as listener:
        lfbp_deploy.reconstruct(scan, tmp_path / "v.npy", geometry=geometry, method="tv", iterations=5)
    assert [call[1:] for call in listener.calls if call[0] == "Iterating"] == [(done, 5) for done in range(6)]
    assert listener.consistency.signal > listener.consistency.residual > 0
    count = len(listener.calls)
    lfbp_deploy.total_variation(np.load(scan), CONE, iterations=2)
    assert len(listener.calls) == count


@pytest.mark.parametrize(("shift", "explained"), [(0, True), (5, False)])
def test_the_verdict_is_a_value(shift, explained):
    with Listener() as listener:
        lfbp_deploy.total_variation(np.roll(with_noise(cluttered_scan(load_geometry(FAN), 12), 30), shift, 2), FAN)
    assert listener.consistency.explains_scan is explained


def test_a_model_with_passes_tells_its_latest_verdict(models):
    reconstructor = lfbp_deploy.Reconstructor.load(models("passes"))
    assert reconstructor.consistency is None
    reconstructor.reconstruct(cluttered_scan(reconstructor.geometry, 3))
    assert reconstructor.consistency.signal > 0


def test_cancelled_work_stops_at_once_and_leaves_nothing(tmp_path):
    scan, _, geometry = stored_scan(tmp_path, CONE)
    with pytest.raises(Cancelled), Recorder(("Iterating", 2)) as listener:
        lfbp_deploy.reconstruct(scan, tmp_path / "v.npy", geometry=geometry, method="nesterov")
    assert listener.calls[-1] == ("Iterating", 2, 50)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["geometry.yaml", "scan.npy"]


def test_python_can_watch_until_another_thread_cancels(tmp_path):
    (scans := tmp_path / "scans").mkdir()
    np.save(scans / "good.npy", cluttered_scan(load_geometry(CONE), 9))
    (scans / "bad.npy").write_text("no array")
    options = {"geometry": CONE, "format": "npy", "settle": 0, "patience": 0}
    assert lfbp_deploy.watch(scans, tmp_path / "out", once=True, **options) == [scans / "bad.npy"]
    assert np.load(tmp_path / "out/good.npy").shape == (12, 24, 24)
    with pytest.raises(Cancelled), Listener() as listener:
        threading.Timer(0.1, listener.cancel).start()
        lfbp_deploy.watch(scans, tmp_path / "out", **options)


def test_python_can_inspect_and_sweep(tmp_path):
    scan, _, geometry = stored_scan(tmp_path, CONE)
    found = lfbp_deploy.inspect(scan, geometry=geometry, bin=2, draw=tmp_path / "geometry.png")
    assert (found["shape"], found["geometry"]["detector"]["shape"]) == ([24, 20, 32], [10, 16])
    for name, values in (("list", [14.5, 15.5, 16.5]), ("range", "14.5:16.5:1")):
        lfbp_deploy.sweep(scan, tmp_path / f"{name}.png", geometry=geometry, center=values)
    np.testing.assert_array_equal(*(np.array(Image.open(tmp_path / f"{name}.png")) for name in ("list", "range")))
    with pytest.raises(LfbpError, match="FIRST:LAST:STEP"):
        lfbp_deploy.sweep(scan, tmp_path / "none.png", geometry=geometry)
