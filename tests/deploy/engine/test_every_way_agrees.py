"""A box, a preview, a sweep's tile, a stream and a small budget each give the voxels of the whole volume."""

import logging
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lfbp_core import LfbpError, load_geometry
from lfbp_deploy import Previewer, reconstruct, sweep
from lfbp_deploy.analysis import sweep as sweeping
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from lfbp_deploy.engine import row_cache
from support import cluttered_scan, write_folder

LAG = Path(__file__).parents[3] / "plugins/example/lfbp_detector_lag.py"
CURVE = {"curve": [[0, 0], [1, 1.1], [3, 4]], "scatter": [[0.3, 0.02]]}
# Of each list, a case draws one.
CHOICES = [
    [{}, {"air": 30000}, {"flat": "flat.npy", "dark": 50}],
    [{}, {}, {"crop": "3:-5,2:-4"}],
    [{}, {}, {"bin": 2}],
    [{}, {}, {}, {"every": 2}, {"skip": "7,20:22"}, {"lag": 0.05}],
    [{}, {}, {"paganin": 30, "energy": 20, "distance": 50}],
    [{}, {}, {"beam_hardening": 0.1}, {"beam_hardening": CURVE}],
    [{}, {}, {"rings": 0.5}],
    [{}, {}, {"center": "auto"}, {"set": {"detector.roll": 1}}],
    [{}, {"filter": "hann"}, {"skip_corners": True}],
    [{}, {"backend": "fast"}],
]


def _write_scan(rng):
    """Noisy counts with a dead pixel, a dead line, a failed pixel and a zinger. Returns its geometry's keys."""
    beams = [{"kind": "parallel"}, {"kind": "cone", "source_origin": 4, "source_detector": 4.01}]
    detector = {"shape": [48, 96], "pixel_size": 0.01, "center": float(rng.choice([47.5, 49.2, 30.2]))}
    keys = {**rng.choice(beams), "angles": {"count": 160}, "detector": detector}
    gain = rng.uniform(0.99, 1.01, (48, 96)) * 30000
    gain[30, 70] = gain[24, 60:75] = 0
    lines = cluttered_scan(load_geometry(keys), 0.25, int(rng.integers(99)))
    counts = rng.poisson(gain * np.exp(-lines / lines.max())) + 50
    counts[40, 23, 80] = 0
    counts[90, 25, 15] = 65000
    write_folder(Path("in/scan"), counts.astype(np.uint16))
    np.save("flat.npy", gain + 50)
    return keys


def _volume(**options):
    return np.load(reconstruct("in/scan", "v.npy", overwrite=True, preview=False, **options))


def _with_least_memory(options):
    memory = "1kB"
    while True:
        try:
            return _volume(memory=memory, **options)
        except LfbpError as error:
            memory = re.search(r"--memory (\w+) or more", str(error))[1]


def _tile(index, monkeypatch, options):
    """It is the last of a sweep of centres, or if the centre is measured, of cut-offs."""
    panels = []
    monkeypatch.setattr(sweeping, "contact_sheet", lambda given, _: panels.extend(given) or Image.new("L", (1, 1)))
    column = options["geometry"]["detector"]["center"]
    swept = {"cutoff": [0.5, 1]} if "center" in options else {"center": [column - 9, column]}
    sweep("in/scan", "sweep.png", slice=index, **options, **swept)
    return panels[-1][1]


def _watched(options):
    watcher = Watcher(Path("in"), Path("out"), Setups({**options, "format": "npy"}), patience=1)
    for now in range(0, 6, 2):
        watcher.poll(now)
    return np.load("out/scan.npy")


@pytest.mark.parametrize(("seed", "denoises"), [(seed, seed > 10) for seed in (*range(6), 11, 12)])
def test_every_way_gives_the_same_voxels(seed, denoises, tmp_path, monkeypatch, install, caplog):
    install("lag", LAG.read_text(encoding="utf-8"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(row_cache, "_SMALL_PIXELS", 0)
    caplog.set_level(logging.INFO, "lfbp")
    rng = np.random.default_rng(seed)
    options = {key: value for choice in CHOICES for key, value in rng.choice(choice).items()}
    if denoises:
        options = {key: options[key] for key in options.keys() - {"filter", "center"}} | {"denoise": True}
    options["geometry"] = _write_scan(rng)
    whole = _volume(**options)
    middle = len(whole) // 2
    box = np.s_[middle : middle + 2, 5:30, 10:]
    with Previewer("in/scan") as previewer:
        ways = {
            "box": (_volume(box=box, **options), whole[box]),
            "preview": (previewer.slice(middle, **options).image, whole[middle]),
            "preview from the side": (previewer.slice(12, "x", **options).image, whole[..., 12]),
            "sweep": (_tile(middle, monkeypatch, options), whole[middle]),
            "watcher": (_watched(options), whole),
            "least memory": (_with_least_memory(options), whole),
        }
    errors = {way: float(np.abs(found - wanted).max() / whole.max()) for way, (found, wanted) in ways.items()}
    if (
        "backend" in options
    ):  # in a cone, it approximates each tile from its middle, and a narrow box has other tiles
        assert max(errors.pop("box"), errors.pop("preview from the side")) < 5e-3, options
    assert max(errors.values()) < 1e-3, (errors, options)
    needs_every_view = options.keys() & {"skip", "lag", "rings", "center"}
    has_rings = (
        "would draw rings" in caplog.text
    )  # the whole scan arrives at once, too late to measure them on the way
    assert ("as they arrived" in caplog.text) != bool(needs_every_view or has_rings)
