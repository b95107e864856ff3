import json

import numpy as np
import pytest

from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_core.conformance import check_backend, check_geometry
from lfbp_cpu._backend import CpuBackend
from support import CONE, FAN

_BACKEND = """
class Mine(Backend):
    name = "{name}"
    def speed(self): return 99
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
    assert {entry["name"] for entry in report["backends"]} == {"cpu", "astra", "tomosipo", "mine"}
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


@pytest.mark.parametrize(
    "spoil",
    [
        lambda views: views[..., ::-1],
        lambda views: np.roll(views, 1, axis=-1),
        lambda views: views * 1.05,
        lambda views: views[:, ::-1],
        lambda views: views[[0] * len(views)],
    ],
    ids=["flipped", "shifted", "scaled", "views reversed", "batch ignored"],
)
def test_the_kit_catches_a_wrong_backend_even_at_a_loose_tolerance(spoil):
    class Wrong(CpuBackend):
        def add_backprojection(self, filtered, geometry, volumes):
            super().add_backprojection(np.ascontiguousarray(spoil(filtered)), geometry, volumes)

    with pytest.raises(AssertionError, match="is off by"):
        check_backend(Wrong(), tolerance=0.03)


def test_the_kit_catches_a_geometry_that_misses_the_volume():
    vectors = load_geometry(CONE).vectors.copy()
    vectors[5, 3:6] += 40 * vectors[5, 6:9]
    with pytest.raises(AssertionError, match="view 5"):
        check_geometry(
            {"kind": "vectors", "vectors": vectors, "detector": {"shape": [20, 32]}, "volume": CONE["volume"]}
        )
