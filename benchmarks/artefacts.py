"""Draws the pictures of the troubleshooting page, but for those of `metal.py`: each artefact, and its cure."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import lfbp_deploy
from common import Table, run_studies
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.arrays import Float32
from lfbp_train.data.shapes import line_integrals, upright, voxelise

FAN = {
    "kind": "fan",
    "source_origin": 500,
    "source_detector": 1000,
    "angles": {"count": 400},
    "detector": {"shape": 256, "pixel_size": 2},
    "volume": {"shape": [256, 256], "voxel_size": 1},
}
_GREY, _AIR = 0.012, 50000
_PARALLEL = {
    "kind": "parallel",
    "angles": {"count": 400, "stop": 180},
    "detector": {"shape": 256, "pixel_size": 1e-3},
}
_BEAMLINE, _WAVE = {"geometry": _PARALLEL, "keep_zingers": True}, {"energy": 25, "distance": 15}
_RATIO, _FAINT = 50, 0.15  # delta / beta, and the share of the part's attenuation
_HOLES = ((-45, 30, 22), (50, 40, 10), (70, -10, 5), (-20, -70, 3), (-60, -35, 2))
PART = [
    upright("cylinder", (0, 0, 0), (104, 104, 50), _GREY),
    upright("box", (25, -45, 0), (28, 7, 50), -_GREY, 0.5),
    *(upright("cylinder", (x, y, 0), (radius, radius, 50), -_GREY) for x, y, radius in _HOLES),
]


class Case(NamedTuple):
    """`faulty` and `cured` are the keywords of `reconstruct` for the two pictures."""

    counts: Float32
    cured: dict[str, Any]
    faulty: dict[str, Any]


def _scan(changes: dict[str, Any], air: float = _AIR) -> Float32:
    paths = line_integrals(PART, load_geometry(merge(FAN, changes)))
    return np.random.default_rng(0).poisson(air * np.exp(-paths)).astype(np.float32)


def _with_fringes() -> Float32:
    """Counts from a plane wave that has passed a faint copy of the part, whose pixels are micrometres."""
    fine = load_geometry(merge(_PARALLEL, {"detector": {"shape": 2048, "pixel_size": 0.125}}))
    wave = np.exp(-_FAINT * line_integrals(PART, fine) / 2 * (1 + 1j * _RATIO))
    turns = np.pi * 1.2398e-6 / _WAVE["energy"] * _WAVE["distance"] * np.fft.fftfreq(2048, 0.125e-3) ** 2
    light = np.abs(np.fft.ifft(np.fft.fft(wave) * np.exp(-1j * turns))) ** 2
    return np.random.default_rng(0).poisson(_AIR * light.reshape(-1, 1, 256, 8).mean(axis=3)).astype(np.float32)


def _cases() -> dict[str, Case]:
    rng = np.random.default_rng(1)
    gains = 1 + 0.1 * rng.standard_normal(256) * (rng.random(256) < 0.1)
    few = {"set": {"angles.count": 40}}
    return {
        "centre": Case(_scan({"detector.center": 132.0}), {}, {"trust_geometry": True}),
        "direction": Case(_scan({"angles.stop": -360}), {}, {"trust_geometry": True}),
        "rings": Case(_scan({}) * gains.astype(np.float32), {}, {"keep_rings": True}),
        "fringes": Case(_with_fringes(), {**_BEAMLINE, "paganin": _RATIO, **_WAVE}, _BEAMLINE),
        "noise": Case(_scan({}, air=1000), {"air": 1000, "method": "tv"}, {"air": 1000}),
        "few-views": Case(_scan(few["set"]), {**few, "method": "tv"}, few),
    }


def _title(keywords: dict[str, Any], other: dict[str, Any]) -> str:
    """The flags in which one picture differs from the other."""
    flags = []
    for name, value in keywords.items():
        if other.get(name) != value:
            shown = " ".join(f"{key}={each}" for key, each in value.items()) if name == "set" else value
            flags.append(f"--{name.replace('_', '-')} {'' if value is True else shown}".strip())
    return " ".join(flags[:1] if "paganin" in keywords else flags) or "default"


def pictures(output: Path) -> Table:
    """Also gives each picture's RMS error inside the part, over the material's grey value."""
    table = []
    for name, case in _cases().items():
        np.save(scan := output / "artefact-scan.npy", case.counts)
        figure, row = Figure(figsize=(6.4, 3.45), dpi=100, layout="constrained"), {"artefact": name}
        pair = {"faulty": (case.faulty, case.cured), "cured": (case.cured, case.faulty)}
        for axes, (label, (keywords, other)) in zip(figure.subplots(1, 2), pair.items(), strict=True):
            options = {"geometry": FAN, "air": _AIR, "overwrite": True, "preview": False, **keywords}
            image = np.load(lfbp_deploy.reconstruct(scan, output / "artefact.npy", **options))
            image *= 1e-3 / _FAINT if name == "fringes" else 1
            truth = voxelise(PART, load_geometry(merge(FAN, keywords.get("set", {}))).volume)[0]
            row[label] = float(np.sqrt(np.mean((image - truth)[truth > 0] ** 2)) / _GREY)
            axes.imshow(image, cmap="gray", vmin=0.2 * _GREY, vmax=1.4 * _GREY)
            axes.set_title(_title(keywords, other), family="monospace")
            axes.set_axis_off()
        figure.savefig(path := output / f"artefact-{name}.png")
        Image.open(path).convert("L").save(path, optimize=True)
        table.append(row)
    return table


if __name__ == "__main__":
    run_studies(__doc__, [pictures])
