import json

import numpy as np
import pytest

from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_cpu._backend import CpuBackend
from support import CONE, FAN

_BACKEND = """
class Mine(Backend):
    name = "{name}"
    def speed(self, geometry): return 99
    def why_unsupported(self, geometry): return "3D" if geometry.detector_shape[0] > 1 else None
    def add_backprojection(self, filtered, geometry, volumes):
        get_backend("cpu").add_backprojection(filtered, geometry, volumes)
@hookimpl
def {hook}(): return [Mine()]
"""


def test_a_faulty_plugin_stops_no_other_and_is_explained(install, lfbp):
    install("a_crashes", "raise RuntimeError('no licence')")
    install("b_misspells", _BACKEND.format(name="lost", hook="lfbp_backend"))
    install("c_repeats", _BACKEND.format(name="cpu", hook="lfbp_backends"))
    install("d_fails_late", "@hookimpl\ndef lfbp_geometries(): return [3]")
    install("e_bad_command", "def odd(value: list[list[int]]): pass\n@hookimpl\ndef lfbp_commands(): return [odd]")
    install("f_works", _BACKEND.format(name="mine", hook="lfbp_backends"))
    report = json.loads(lfbp("plugins", "--json").out)
    problems = "\n".join(report["problems"])
    for cause in ("no licence", "Did you mean 'lfbp_backends'", "already has that name", "GeometrySpec", "'odd'"):
        assert cause in problems
    assert {entry["name"] for entry in report["backends"]} == {
        "cpu",
        "fast",
        "gridding",
        "astra",
        "tomosipo",
        "mine",
    }
    assert isinstance(get_backend("cpu"), CpuBackend)


def test_auto_takes_the_fastest_backend_that_can_do_the_work(install):
    install("quick", _BACKEND.format(name="quick", hook="lfbp_backends"))
    assert get_backend("auto", load_geometry(FAN)).name == "quick"
    assert get_backend("auto", load_geometry(CONE)).name != "quick"
    assert get_backend("auto", load_geometry(FAN), projecting=True).name != "quick"
    with pytest.raises(LfbpError, match="cannot project"):
        get_backend("quick", projecting=True)


def test_a_reader_plugin_serves_the_command(install, lfbp, tmp_path):
    install(
        "reads",
        """
class Reader(ScanReader):
    name = "mine"
    def accepts(self, path): return path.suffix == ".mine"
    def open(self, path):
        chords = 2 * np.sqrt(np.maximum(100 - (np.arange(32.0) - 15.5) ** 2, 0))[None]
        geometry = {"angles": {"count": 30, "stop": 180}}
        return Scan(shape=(30, 1, 32), read_view=lambda view: chords, geometry=geometry)
@hookimpl
def lfbp_readers(): return [Reader()]
""",
    )
    (tmp_path / "scan.mine").touch()
    lfbp("reconstruct", tmp_path / "scan.mine", "-o", tmp_path / "out.npy")
    assert np.load(tmp_path / "out.npy")[12:20, 12:20].mean() == pytest.approx(1, rel=0.02)
