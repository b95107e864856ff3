"""The learned filtering stage: weights, padding, and a real, symmetric filter. It starts as the classical one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from lfbp_core import LfbpError
from lfbp_core.fbp.filters import Padding, oblique_ramp, ramp
from lfbp_core.fbp.weights import ClassicalWeights
from lfbp_core.support.arrays import Array, Float32, Float64, ceil_div, fast_length
from lfbp_train.network.autograd import convolve, roughness
from lfbp_train.recipes.schema import Filter

_CHUNK_PIXELS = 2**19  # views are filtered a few at a time, to stay in cache
_FILTER_KNOTS, _WEIGHT_KNOTS = 17, 13


@dataclass(frozen=True)
class BakedFilter:
    """A stage as plain arrays. The first axis of each has one entry per view, or one for all."""

    view_shape: tuple[int, int]
    padded: tuple[int, int]  # the rows are 1 for a filter that acts on each row alone
    padding: Padding
    scales: Float32  # (views, 1, 1 or columns): angular step, redundancy and units
    weights: Float32  # (., 1 or rows, 1 or columns)
    response: Float32  # (., padded rows, padded columns // 2 + 1)


def _tensor(values: Array) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32)


def _hats(positions: Float64, knots: int) -> Tensor:
    """`(positions, knots)`: linear interpolation between knots that span the positions evenly."""
    if np.ptp(positions) == 0:
        return torch.ones(len(positions), 1)
    knots = min(knots, len(np.unique(positions)))
    places = (positions - positions.min()) / np.ptp(positions) * (knots - 1)
    return _tensor(np.maximum(0, 1 - np.abs(places[:, None] - np.arange(knots))))


class _Surface(nn.Module):
    """A learned function on a grid: the sum of a coarse part, a detailed part and any part for each view.

    Adam moves every parameter at about the same rate, so each part is scaled to set its own learning rate. The
    coarse part learns fast. The others learn slowly, which keeps the noise of a batch out of them.
    """

    down: Tensor
    across: Tensor

    def __init__(self, down: Tensor, across: Tensor, views: int, *, detailed: bool, pace: float) -> None:
        super().__init__()
        self.register_buffer("down", down, persistent=False)
        self.register_buffer("across", across, persistent=False)
        knots = (down.shape[1], across.shape[1])
        grid = (len(down), len(across))
        parts = {"coarse": ((1, *knots), 1.0)}
        if detailed:
            parts["fine"] = ((1, *grid), 0.1)
        if views > 1:
            parts["coarse_by_view"] = ((views, *knots), 0.1)
        if views > 1 and detailed:
            parts["fine_by_view"] = ((views, *grid), 0.005)
        self.parts = nn.ParameterDict({name: torch.zeros(shape) for name, (shape, _) in parts.items()})
        self.paces = {name: pace * share for name, (_, share) in parts.items()}

    def in_runs(self, size: int, count: int) -> Iterator[Tensor]:
        """The surface for each of `count` runs of `size` views. If it is shared, the same one each time."""
        shared = self.down @ self.parts["coarse"] @ self.across.T
        if "fine" in self.parts:
            shared = shared + self.parts["fine"]
        own = [self.parts[name].split(size) for name in ("coarse_by_view", "fine_by_view") if name in self.parts]
        for run in range(count):
            surface = shared + self.down @ own[0][run] @ self.across.T if own else shared
            yield surface + own[1][run] if len(own) == 2 else surface


def _padded_shape(shape: tuple[int, int], dimensions: int, padding: Padding, correcting: bool) -> tuple[int, int]:
    rows, columns = shape
    if padding != "none":
        # A 2D pass filters a small residual, so wrap-round does little harm and is not worth more padding.
        brief = correcting and dimensions == 2
        rows, columns = fast_length(rows * (1 if brief else 1.25)), fast_length(columns * (1 if brief else 2))
    return (rows if dimensions == 2 else 1, columns)


def filter_dimensions(classical: ClassicalWeights, options: Filter) -> int:
    geometry = classical.geometry
    oblique = classical.ramp_directions is not None
    if options.dimensions == 1 and oblique:
        raise LfbpError(
            "filter.dimensions cannot be 1 here, as the source does not move along the detector's rows."
        )
    if options.dimensions != "auto" or geometry.detector_shape[0] == 1:
        return 2 if options.dimensions == 2 and geometry.detector_shape[0] > 1 else 1
    return 1 if geometry.beam == "parallel" and classical.orbit.ordinary and not oblique else 2


def _pad(views: Tensor, axis: int, padded: int, padding: Padding) -> Tensor:
    count = views.shape[axis]
    if padded == count:
        return views
    parts = [views]
    for source, length in ((count - 1, (count + padded) // 2 - count), (0, padded - (count + padded) // 2)):
        edge = views.narrow(axis, source, 1)
        shape = list(views.shape)
        shape[axis] = length
        parts.append((edge if padding == "edge" else torch.zeros_like(edge)).expand(shape))
    return torch.cat(parts, axis)


class LearnedFilter(nn.Module):
    """Filters widened views (batch, views, rows, columns). A `correcting` stage starts at zero."""

    scales: Tensor
    profile: Tensor
    start: Tensor
    stride: Tensor
    mirror: Tensor

    def __init__(self, classical: ClassicalWeights, options: Filter, *, correcting: bool = False) -> None:
        super().__init__()
        geometry = classical.geometry
        self.view_shape = geometry.detector_shape
        self.dimensions = filter_dimensions(classical, options)
        self.padding: Padding = "zero" if correcting and options.padding == "edge" else options.padding
        self.padded = _padded_shape(self.view_shape, self.dimensions, self.padding, correcting)
        self._views = geometry.views
        self._directions = classical.ramp_directions
        own_views = geometry.views if options.sharing == "per_view" else 1

        # If the ramp runs along the rows, the filter is symmetric from top to bottom, so half of it is stored.
        down = np.fft.fftfreq(self.padded[0]) if self._directions is not None else np.fft.rfftfreq(self.padded[0])
        across = np.fft.rfftfreq(self.padded[1])
        start = self._classical_response(len(down))
        # The learning rate scales with the ramp. Other orbits miss low frequencies, and need far more gain there.
        stride = np.hypot(across, down[:, None])[None] + (
            1 / self.view_shape[1] if classical.orbit.ordinary else 0.05
        )
        rows = np.arange(self.padded[0])
        buffers = {
            "scales": classical.scales,
            "profile": classical.profile(np.arange(geometry.views)),
            "start": 0 * start[:1] if correcting else start,
            "stride": stride,
        }
        for name, values in buffers.items():
            self.register_buffer(name, _tensor(values), persistent=False)
        mirror = -rows % len(rows) if self._directions is not None else np.minimum(rows, len(rows) - rows)
        self.register_buffer("mirror", torch.tensor(mirror), persistent=False)
        # Knots crowd at low frequencies, where most of the signal is.
        hats = [_hats(np.sign(axis) * np.sqrt(np.abs(axis)), _FILTER_KNOTS) for axis in (down, across)]
        self.filter = _Surface(hats[0], hats[1], own_views, detailed=True, pace=1.0)

        stack = geometry.beam == "parallel" and self.dimensions == 1
        kind = ("none" if stack else "smooth") if options.weights == "auto" else options.weights
        self.weights: _Surface | None = None
        if kind != "none":
            sides = (1 if stack else self.view_shape[0], self.view_shape[1])
            hats = [_hats(np.arange(side, dtype=np.float64), _WEIGHT_KNOTS) for side in sides]
            self.weights = _Surface(hats[0], hats[1], own_views, detailed=kind == "per_pixel", pace=0.2)

    def _classical_response(self, rows: int) -> Float64:
        if self._directions is None:
            return np.tile(ramp(self.padded[1]), (1, rows, 1))
        turned = self._directions * np.sign(self._directions @ self._directions[0])[:, None]
        directions = turned[:1] if np.ptp(turned, axis=0).max() < 1e-9 else turned
        return oblique_ramp(self.padded, directions, "ram-lak", 1.0)

    def _symmetric(self, response: Tensor) -> Tensor:
        """The response on the whole `rfftn` grid, with H(-f) = H(f)."""
        if self._directions is None:
            return response.index_select(1, self.mirror) if self.dimensions == 2 else response
        both_signs = [0, -1] if self.padded[1] % 2 == 0 else [0]
        lines = response[:, :, both_signs]
        result = response.clone()
        result[:, :, both_signs] = (lines + lines[:, self.mirror]) / 2
        return result

    def _runs(self, size: int) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        """For each run of views: the run, its weights, its response, and its share of the smoothness penalty."""
        count = ceil_div(self._views, size)
        surfaces = self.filter.in_runs(size, count)
        changes = self.weights.in_runs(size, count) if self.weights else None
        weights = response = self.profile
        penalties = [torch.zeros(()), torch.zeros(())]
        for index in range(count):
            run = slice(index * size, min((index + 1) * size, self._views))
            surface = next(surfaces)
            change = next(changes) if changes else None
            if index == 0 or len(self.start) > 1 or "coarse_by_view" in self.filter.parts:
                half = (self.start[run] if len(self.start) > 1 else self.start) + self.stride * surface
                response = self._symmetric(half)
                penalties[0] = roughness(half, self.padded)
            if index == 0 or len(self.profile) > 1 or "coarse_by_view" in self.filter.parts:
                weights = self.profile[run] if len(self.profile) > 1 else self.profile
                if change is not None:
                    weights = torch.addcmul(weights, weights, change)
                    penalties[1] = roughness(weights, self.view_shape)
            yield (
                run,
                weights,
                response,
                (penalties[0] + penalties[1]) * ((run.stop - run.start) / self._views),
            )

    def _filter_run(self, views: Tensor, run: slice, weights: Tensor, response: Tensor) -> Tensor:
        padded = _pad(views * (weights * self.scales[run]), -1, self.padded[1], self.padding)
        if self.dimensions == 2:
            padded = _pad(padded, -2, self.padded[0], self.padding)
        return convolve(padded, response, self.dimensions)[..., : self.view_shape[0], : self.view_shape[1]]

    def by_runs(self, size: int) -> Iterator[tuple[slice, Callable[[Tensor], Tensor]]]:
        """Each run of `size` views with the function that filters it, for a scan that is too large to hold."""
        for run, weights, response, _ in self._runs(size):
            yield run, partial(self._filter_run, run=run, weights=weights, response=response)

    def forward(self, views: Tensor) -> tuple[Tensor, Tensor]:
        """The filtered views, and the roughness of the filter and weights."""
        size = max(1, _CHUNK_PIXELS // views[:, 0].numel())
        parts, penalties = [], []
        for part, (run, weights, response, penalty) in zip(views.split(size, 1), self._runs(size), strict=True):
            parts.append(self._filter_run(part, run, weights, response))
            penalties.append(penalty)
        return torch.cat(parts, 1), torch.stack(penalties).sum()

    @torch.no_grad()
    def bake(self) -> BakedFilter:
        """The stage as plain arrays.

        Only the product of filter and weights is fixed, so the weights are scaled to the classical mean.
        """
        _, weights, response, _ = next(self._runs(self._views))
        gain = (weights * self.profile).mean(dim=(1, 2), keepdim=True) / (self.profile**2).mean(
            dim=(1, 2), keepdim=True
        )
        gain = gain if len(response) > 1 else gain.mean()
        gain = torch.where(gain.abs() > 1e-3, gain, 1.0)
        scales, weights_, response_ = (
            part.cpu().numpy() for part in (self.scales, weights / gain, response * gain)
        )
        return BakedFilter(self.view_shape, self.padded, self.padding, scales, weights_, response_)

    def paced_parameters(self) -> list[tuple[nn.Parameter, float]]:
        surfaces = [self.filter, *([self.weights] if self.weights else [])]
        return [(surface.parts[name], pace) for surface in surfaces for name, pace in surface.paces.items()]
