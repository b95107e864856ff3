"""`--denoise`: FBP, and the denoiser that comes with lfbp.

Its network has learned from simulated scans alone, in units of the image's noise. That unit and the floor's limits
are measured on each scan by a wild bootstrap (Wu, 1986): what some views have that their neighbours lack gets
random signs, and is reconstructed in a small box.
"""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.random import Generator

from lfbp_core import Backend, Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.selecting import views_per_voxel
from lfbp_core.geometry.vectors import central_rays, pitch_at_origin
from lfbp_core.model.denoiser import DenoiseStep, Tiling
from lfbp_core.support.arrays import Float32, Float64, length
from lfbp_core.support.messages import quietly
from lfbp_deploy.methods.classical import check_strength, classical_fbp, windowed_fbp
from lfbp_deploy.methods.graphs import DenoiserGraph
from lfbp_deploy.methods.iterative.floor import Floor, floor_for
from lfbp_deploy.methods.iterative.noise import NoiseSample
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.padding import AUTOMATIC, PaddingRules
from lfbp_deploy.methods.steps.denoise import Denoise
from lfbp_deploy.methods.steps.step import State
from lfbp_deploy.methods.workspace.workspace import Workspace

GRAPH = Path(__file__).with_name("pretrained.onnx")
TILING = Tiling(stride=(4, 4, 4), reach=(0, 20, 20), context=2)
_PROBE, _PROBE_VIEWS = (12, 64, 64), 160
_SPARE_PIXELS = 8
_LEAST_VIEWS = 30  # the fewest that the network has seen
_WIDEST_STEP = 1.5  # times the mean, for views to count as neighbours
_STEP = DenoiseStep(
    graph=GRAPH.name,
    tiling=TILING,
    noise_gain=0,
    contrast_gain=0,
    floor=floor_for(lambda _: np.ones(1, np.float32)),  # only for its reach
    trained_on={},
)


def half_turn(grid: VolumeGrid, row_shifts: Float64) -> Geometry:
    """A parallel beam that sees all of `grid`, whose lengths are in pixels.

    row_shifts: for each view, how far the middle of the first slice lies from that of a row.
    """
    depth, height, width = np.multiply(grid.shape, grid.voxel_size)
    angles = np.linspace(0, np.pi, len(row_shifts), endpoint=False)
    cos, sin, zeros = np.cos(angles), np.sin(angles), 0 * angles
    heights = (grid.coordinates()[0][0] - row_shifts + 0.5) % 1 - 0.5
    vectors = np.column_stack([-sin, cos, zeros, zeros, zeros, heights, cos, sin, zeros, zeros, zeros, zeros + 1])
    rows, columns = (2 * math.ceil(side / 2) + 1 + _SPARE_PIXELS for side in (depth, math.hypot(height, width)))
    return Geometry("parallel", vectors, (rows, columns), grid)


def ram_lak(views: Float32, geometry: Geometry) -> Float32:
    with quietly():
        return windowed_fbp(geometry, classical_weights(geometry), "ram-lak", cutoff=1.0, backend="cpu").run(views)


def _errors_of_views(sample: NoiseSample, geometry: Geometry, rng: Generator) -> Float32:
    """`(runs, rows, columns)`: noise and view aliasing, each weighted by how much material its ray crosses."""
    lines = sample.views.mean(axis=1)
    step = np.median(length(np.diff(central_rays(geometry), axis=0)))
    if step < _WIDEST_STEP * 2 * np.pi / views_per_voxel(geometry):
        errors = np.diff(sample.views, 2, axis=1)[:, 0] / math.sqrt(6)
    else:  # as with golden angles; the model of the noise is all that is known
        errors = np.stack([sample.noise.drawn(each, rng) for each in lines])
    material = np.maximum(lines, 1e-20)
    return np.asarray(errors * np.sqrt(material / material.mean()))


def error_image(sample: NoiseSample, geometry: Geometry) -> Float32:
    """Errors like those that FBP leaves in the material. `geometry` has the whole volume, so any box gets these."""
    grid = geometry.volume
    high, wide = np.median(pitch_at_origin(geometry), axis=0)
    box = VolumeGrid((min(grid.shape[0], _PROBE[0]), *_PROBE[1:]), tuple(grid.voxel_size / np.r_[high, wide, wide]))
    # Interpolation between rows averages noise, so the rows must fall as they do for one of the scan's voxels.
    z, y, x = (axis[len(axis) // 4] for axis in grid.coordinates())
    shadows = geometry.matrices[np.arange(_PROBE_VIEWS) * geometry.views // _PROBE_VIEWS] @ (x, y, z, 1)
    probe = half_turn(box, shadows[:, 1] / shadows[:, 2])
    rng = np.random.default_rng(0)
    errors = _errors_of_views(sample, geometry, rng)
    rows, columns = probe.detector_shape
    mirrored = np.pad(errors, [(0, 0), (0, rows - 1), (0, 0)], "reflect")
    endless = np.pad(np.hstack(list(mirrored)), [(0, 0), (0, columns - 1)], "wrap")
    windows = sliding_window_view(endless, (rows, columns))
    lefts = rng.permutation(_PROBE_VIEWS) * windows.shape[1] // _PROBE_VIEWS
    views = windows[rng.integers(len(windows), size=_PROBE_VIEWS), lefts] * rng.choice(
        [-1, 1], (_PROBE_VIEWS, 1, 1)
    )
    scale = math.sqrt(_PROBE_VIEWS / views_per_voxel(geometry)) / wide
    return ram_lak((views * scale).astype(np.float32), probe)


@dataclass(frozen=True)
class _DenoiseAnyScan(Denoise):
    geometry: Geometry = field(kw_only=True)

    def error_scales(self, space: Workspace, state: State) -> tuple[float, Floor]:
        errors = error_image(state.noise_sample(), self.geometry.with_volume(self.whole))
        deviation = float(errors.std())
        return deviation, floor_for(lambda level: smoothed(errors, level) / deviation) if deviation else ()


def open_network(provider: str) -> DenoiserGraph:
    return DenoiserGraph(GRAPH, _STEP, provider)


def check_denoisable(geometry: Geometry) -> None:
    orbit = trace_orbit(geometry)
    if not orbit.ordinary or orbit.misses_wedge or geometry.views < _LEAST_VIEWS:
        raise LfbpError(
            f"--denoise is for ordinary CT of {_LEAST_VIEWS} views or more, over at least half a turn. "
            "In this scan, most of the error is missing data, so use --method tv, or train with --passes auto."
        )


def denoised_fbp(
    network: DenoiserGraph,
    geometry: Geometry,
    *,
    strength: float | None,
    backend: str | Backend,
    padding: PaddingRules = AUTOMATIC,
) -> Method:
    strength = 1.0 if strength is None else strength
    check_strength(strength)
    fbp = classical_fbp(geometry, "ram-lak", cutoff=1.0, backend=backend)
    step = _DenoiseAnyScan(_STEP, padding.whole or geometry.volume, strength, geometry=geometry)
    return replace(
        fbp,
        name="--denoise",
        steps=[*fbp.steps, step],
        description={"method": "fbp", "denoised": True, "strength": strength, "provider": network.provider},
        padding=padding,
        networks={GRAPH.name: network},
    )
