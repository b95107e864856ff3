"""A sample of a scan's views, at scales from coarse to fine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter

from lfbp_core import Geometry
from lfbp_core.geometry.orbit import TURN, trace_orbit
from lfbp_core.geometry.selecting import views_per_turn
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.support.arrays import Float32, Float64, Indices, binned, ceil_div
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import parallel_map

_MOST_VALUES, _LEAST_VALUES = 2**24, 2**18  # in the sample
_BYTES_A_VALUE = 24  # with its scales, and room for the fit
_PIXELS_READ = 2**22
_VIEWS = (120, 720)  # the fewest and the most that are read
_AT_EACH_END = 6  # views; in a half turn, only the first and the last ones have conjugate rays
_STRETCHES, _VIEWS_A_TURN = 3, 60  # of a long helix
_BANDS = (8, 32)  # the fewest and the most into which the rows of ordinary CT are binned
_COARSEST, _LEAST_RUNS = 24, 4  # columns and views
_STRONG, _DENSE = 0.02, 40  # of the part's shadow, and the runs from which neighbours must be alike
_BLUR = 0.8  # pixels; with less, interpolation would favour half pixels, where it averages the noise


def _turned(geometry: Geometry) -> Float64:
    """Each view's angle in radians. It goes on past a turn if the stage did."""
    travel = axial_travel_of(geometry)
    if travel and not travel.parts:
        return np.asarray(travel.angles * np.sign(travel.angles[-1] - travel.angles[0]))
    azimuths = trace_orbit(geometry).azimuths
    turned = np.unwrap(azimuths)
    steps = np.diff(turned) * np.sign(turned[-1] - turned[0])
    return np.abs(turned - turned[0]) if -1e-9 < steps.min() <= steps.max() < TURN / 8 else azimuths


def _chosen_views(geometry: Geometry, turned: Float64) -> Indices:
    """In order of angle."""
    most = int(np.clip(_PIXELS_READ / math.prod(geometry.detector_shape), *_VIEWS))
    order = np.argsort(turned, kind="stable")
    travel = axial_travel_of(geometry)
    if travel and (pieces := travel.parts or travel.passes):
        order = order[np.isin(order, pieces[len(pieces) // 2])]
    if travel and not travel.parts:
        order = order[:: max(1, int(views_per_turn(geometry) / _VIEWS_A_TURN))]
        length = max(most // _STRETCHES, 2 * _VIEWS_A_TURN)
        starts = np.linspace(0, max(0, len(order) - length), _STRETCHES + 2, dtype=int)[1:-1]
        return order if len(order) <= _STRETCHES * length else order[np.unique(starts[:, None] + np.arange(length))]
    places = np.arange(len(order))
    at_an_end = np.minimum(places, places[::-1]) < _AT_EACH_END
    return order[at_an_end | (places % ceil_div(len(order), most) == 0)]


def _block_means(views: Float32, rows: int, columns: int) -> Float32:
    kept = views[:, : views.shape[1] // rows * rows]
    return binned(kept.reshape(-1, views.shape[2]), rows, columns).reshape(len(views), kept.shape[1] // rows, -1)


@dataclass(frozen=True)
class Scale:
    """Line integrals that are binned and slightly blurred. Runs of views are averaged too, as far as detail allows.

    values: (runs, rows, columns), in order of angle. binning: the rows and the columns in each of their pixels.
    views: those that were averaged. starts: where each run begins among them. turned: each run's angle in radians.
    detail: the mean squared slope along the rows, with that of any mean view which was taken off.
    """

    values: Float32
    binning: tuple[int, int]
    views: Indices
    starts: Indices
    turned: Float64
    stated: Geometry
    detail: float

    def jumps_about(self) -> bool:
        """Whether broad shadows move, and yet neighbouring runs are no more alike than any two."""
        lines = self.values[:, :: max(1, self.values.shape[1] // _BANDS[0])].astype(np.float64)
        lines -= lines.mean(axis=2, keepdims=True)
        moving = lines - lines.mean(axis=0)
        power = np.mean(moving**2)
        is_strong = power > (_STRONG * np.ptp(lines.mean(axis=0))) ** 2
        # Noise adds nothing to the products of columns that lie apart.
        broad = np.mean(moving[:, :, 4:] * moving[:, :, :-4])
        lasting = np.mean(moving[1:, :, 4:] * moving[:-1, :, :-4] + moving[:-1, :, 4:] * moving[1:, :, :-4]) / 2
        return bool(len(lines) >= _DENSE and is_strong and broad > power / 4 and lasting < broad / 3)

    def geometry(self, vectors: Float64) -> Geometry:
        """That of `values`, for these vectors of the whole scan."""
        runs = (
            np.add.reduceat(vectors[self.views], self.starts)
            / np.diff(self.starts, append=len(self.views))[:, None]
        )
        shape = self.values.shape[1:]
        lost = np.subtract(self.stated.detector_shape, np.multiply(shape, self.binning))
        runs[:, 3:6] -= (lost[0] * runs[:, 9:12] + lost[1] * runs[:, 6:9]) / 2
        runs[:, 6:] *= np.repeat(self.binning[::-1], 3)
        return Geometry(self.stated.beam, runs, (shape[0], shape[1]), self.stated.volume)


@dataclass(frozen=True)
class Sample:
    """values: (views, rows, columns), binned by `binning`. turned: their angles. step: the scan's usual one.

    still: (1, rows, columns), which has been taken off each view.
    """

    values: Float32
    binning: tuple[int, int]
    views: Indices
    turned: Float64
    step: float
    stated: Geometry
    still: Float32

    @classmethod
    def of(
        cls,
        read: Callable[[int], Float32],
        geometry: Geometry,
        present: Indices | None = None,
        budget: float = math.inf,
    ) -> Self:
        """read: gives a view by its place among the `present` ones. budget: bytes."""
        present = np.arange(geometry.views) if present is None else present
        seen = geometry.select_views(present)
        turned = _turned(seen)
        chosen = _chosen_views(seen, turned)
        rows, columns = geometry.detector_shape
        pixels = np.clip(budget / _BYTES_A_VALUE, _LEAST_VALUES, _MOST_VALUES) / len(chosen)
        in_plane = trace_orbit(seen).in_plane
        if in_plane:
            height = ceil_div(rows, int(np.clip(pixels / columns, *_BANDS)))
            width = math.ceil(columns * (rows // height) / pixels)
        else:
            width = math.ceil(math.sqrt(rows * columns / pixels))
            height = min(width, rows)
        values = np.empty((len(chosen), rows // height, columns // width), dtype=np.float32)
        with progress("Checking the geometry", len(chosen)) as advance:

            def fill(at: int) -> None:
                values[at] = binned(read(int(chosen[at])), height, width)
                advance(1)

            parallel_map(fill, range(len(chosen)))
        # A plate's own thickness tells nothing, and seldom has air to be measured against.
        still = values.mean(axis=0, keepdims=True) * (not in_plane)
        values -= still
        steps = np.diff(np.sort(turned))
        step = float(np.median(steps[steps > 0.1 * steps.mean()]))
        angles = turned[chosen] - turned[chosen[0]]
        return cls(values, (height, width), present[chosen], angles, step, geometry, still)

    def _scale(self, factor: int) -> Scale:
        _, rows, columns = self.values.shape
        height = max(1, min(factor * self.binning[1] // self.binning[0], rows // _BANDS[0]))
        # Within a run, matter at the edge of the view moves by at most a pixel.
        steps = round(self.turned[-1] / self.step) + 1
        runs = max(1, steps // max(1, int(2 * factor / columns / self.step)))
        starts = np.unique((self.turned / self.step + 0.5) * runs // steps, return_index=True)[1]
        values = np.add.reduceat(_block_means(self.values, height, factor), starts)
        counts = np.diff(starts, append=len(self.views))
        values /= counts[:, None, None]
        gaussian_filter(values, _BLUR, mode="nearest", radius=2, axes=(1, 2), output=values)
        binning = self.binning[0] * height, self.binning[1] * factor
        detail = np.diff(values[:: ceil_div(len(values), 8)] + _block_means(self.still, height, factor)).var()
        turned = np.add.reduceat(self.turned, starts) / counts
        return Scale(values, binning, self.views, starts, turned, self.stated, float(detail))

    def scales(self) -> list[Scale]:
        """From coarse to fine."""
        count = max(0, int(math.log2(self.values.shape[2] / _COARSEST)))
        scales = parallel_map(self._scale, [2**power for power in range(count, -1, -1)])
        return [scale for scale in scales if len(scale.values) >= _LEAST_RUNS]
