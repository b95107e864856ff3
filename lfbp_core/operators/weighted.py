"""The back-projection of FBP. For a helical or a stacked scan, it weights each view anew for each voxel."""

from typing import Protocol, runtime_checkable

import numpy as np

from lfbp_core.fbp.helical import HelicalWindow
from lfbp_core.fbp.stacked import StackedWindow
from lfbp_core.geometry.offset import field_radius
from lfbp_core.geometry.travel import AxialTravel
from lfbp_core.geometry.vectors import Geometry, VolumeGrid, axial_travel_of, pitch_at_origin, split_vectors
from lfbp_core.operators.backprojector import Backprojector
from lfbp_core.operators.projector import Kernels
from lfbp_core.support.arrays import Float32, Float64, Indices, dot, interpolation, length
from lfbp_core.support.threads import parallel_map, shares

_PER_RADIAN = 720 / np.pi  # rows of a table of weights; half a turn is a whole number of them
_LEAST_SHARE = 1e-6
_COARSE_PIXELS, _COARSE_SIDE = 3, 40  # the Hilbert term is smooth, so a coarse grid holds it


@runtime_checkable
class WeighingEngine(Protocol):
    """A backend that can also multiply each sample by `table[row, slice]`.

    `places` `(views,)` are the rows for the rays through the axis. The row grows with the azimuth from which the
    ray through the voxel comes, by `per_radian`. Views are (views, rows, columns), and a volume is (z, y, x).
    """

    def add_weighted_backprojection(
        self, filtered: Float32, geometry: Geometry, volume: Float32, weights: tuple[Float32, Float64, float]
    ) -> None: ...

    def compute_weighted_transpose(
        self, volume: Float32, geometry: Geometry, weights: tuple[Float32, Float64, float]
    ) -> Float32: ...


def needs_weighing(geometry: Geometry) -> bool:
    """Whether the filtered back-projection of this scan takes a `WeighingEngine`."""
    travel = axial_travel_of(geometry)
    return (travel) is not None and not travel.parts


class _Stacked(Backprojector):
    def __init__(
        self, backend: Kernels, geometry: Geometry, grid: VolumeGrid, margins: tuple[int, int], travel: AxialTravel
    ) -> None:
        super().__init__(backend, geometry, grid, margins)
        self._shares = StackedWindow(geometry, travel)(self._heights)
        self._part_of = np.empty(geometry.views, dtype=np.int64)
        for number, part in enumerate(travel.parts):
            counted = np.flatnonzero(self._shares[number] > _LEAST_SHARE)
            self._part_of[part] = number
            self._slices[part] = (counted[0], counted[-1] + 1) if len(counted) else 0

    def _add(self, filtered: Float32, views: Indices, part: Geometry, volumes: Float32, slices: slice) -> None:
        # Dividing by the share beforehand leaves it on these views alone, and takes no second volume.
        shares = self._shares[self._part_of[views[0]]]
        blended = [at for at in range(slices.start, slices.stop) if shares[at] < 1]
        for at in blended:
            volumes[:, at] /= shares[at]
        super()._add(filtered, views, part, volumes, slices)
        for at in blended:
            volumes[:, at] *= shares[at]

    def _transpose(self, volumes: Float32, views: Indices, part: Geometry, slices: slice) -> Float32:
        shares = self._shares[self._part_of[views[0]], slices, None, None]
        return self._backend.compute_transpose(volumes[:, slices] * shares, part)


class _Helical(Backprojector):
    """The window changes along a row, so it does not commute with the ramp filter. The product rule makes up for
    that: the window's slope is back-projected too, with the Hilbert transform of each row (Kudo et al., 2004).

    That term vanishes in a parallel beam, and where the window repeats only after a full turn.
    """

    def __init__(
        self, backend: Kernels, geometry: Geometry, grid: VolumeGrid, margins: tuple[int, int], travel: AxialTravel
    ) -> None:
        super().__init__(backend, geometry, grid, margins)
        assert isinstance(backend, WeighingEngine)
        self._engine = backend
        self._window = HelicalWindow(geometry, travel)
        self._angles = travel.angles
        self._has_term = geometry.beam == "cone" and self._window.period == np.pi
        pixel = float(np.median(pitch_at_origin(geometry)[:, 1]))
        size = max(_COARSE_PIXELS * pixel, 2 * field_radius(geometry) / _COARSE_SIDE)
        # At whole multiples of its voxel size, so that a box gets what the whole volume does.
        places = [axis / size for axis in grid.coordinates()[1:]]
        (y, height), (x, width) = (
            (np.floor(each[0]), int(np.ceil(each[-1]) - np.floor(each[0])) + 1) for each in places
        )
        center = (grid.center[0], (y + (height - 1) / 2) * size, (x + (width - 1) / 2) * size)
        self._coarse = VolumeGrid((grid.shape[0], height, width), (grid.voxel_size[0], size, size), center)
        self._from_coarse = interpolation(places[0] - y, height), interpolation(places[1] - x, width)
        self._term: Float32 | None = None
        edges = np.linspace(-1, 1, geometry.detector_shape[1] + sum(margins) + 1)
        self._chebyshev = (np.diff(np.arcsin(edges)) / np.pi).astype(np.float32)

    def _weights(self, views: Indices, part: Geometry, slices: slice) -> list[tuple[Float32, Float64, float]]:
        """The window and its slope, as a `WeighingEngine` takes them."""
        places = self._angles[views] * _PER_RADIAN
        fan = 0.0
        if part.beam == "cone":
            corner = np.hypot(*(np.abs(axis).max() for axis in self._coarse.coordinates()[1:]))
            fan = np.arcsin(min(1.0, corner / length(part.vectors[:, :2]).min())) * _PER_RADIAN
        rows = np.arange(np.floor(places.min() - fan) - 1, places.max() + fan + 2)
        tables = self._window(rows / _PER_RADIAN, self._heights[slices])
        return [(table, places - rows[0], _PER_RADIAN) for table in tables]

    @staticmethod
    def _turning(part: Geometry) -> Float32:
        """`(views, 1, columns)`: the radians by which the rays turn from one column to the next."""
        source, middle, across, _ = (each[:, None, :2] for each in split_vectors(part))
        columns = part.detector_shape[1]
        rays = middle - source + (np.arange(columns) - (columns - 1) / 2)[:, None] * across
        turning = (rays[..., 0] * across[..., 1] - rays[..., 1] * across[..., 0]) / dot(rays, rays)
        return np.asarray(turning[:, None], dtype=np.float32)

    def _hilbert(self, filtered: Float32, turning: Float32) -> Float32:
        """The running sum of ramp-filtered rows. For an object within the view, its Chebyshev mean is 0."""
        sums = np.empty_like(filtered)

        def integrate(run: slice) -> None:
            for row, total, turn in zip(filtered[run], sums[run], turning[run], strict=True):
                np.cumsum(row, axis=1, out=total)
                total -= row / 2
                total -= np.einsum("ij,j->i", total, self._chebyshev)[:, None]
                total *= turn

        parallel_map(integrate, shares(len(filtered), 1))
        return sums

    def _add(self, filtered: Float32, views: Indices, part: Geometry, volumes: Float32, slices: slice) -> None:
        window, slope = self._weights(views, part, slices)
        for scan, volume in zip(filtered, volumes, strict=True):
            self._engine.add_weighted_backprojection(scan, part, volume[slices], window)
        if self._has_term:
            if self._term is None:
                self._term = np.zeros((len(volumes), *self._coarse.shape), dtype=np.float32)
            coarse = part.with_volume(self._coarse.slab(slices))
            turning = self._turning(part)
            for scan, term in zip(filtered, self._term, strict=True):
                self._engine.add_weighted_backprojection(self._hilbert(scan, turning), coarse, term[slices], slope)

    def finish(self, volumes: Float32) -> None:
        if self._term is not None:
            (along_y, along_x), term = self._from_coarse, self._term
            for index in np.ndindex(volumes.shape[:2]):
                if term[index].any():
                    volumes[index] += along_y @ term[index] @ along_x.T
            self._term = None

    def _transpose(self, volumes: Float32, views: Indices, part: Geometry, slices: slice) -> Float32:
        window, slope = self._weights(views, part, slices)
        along_y, along_x = self._from_coarse
        result = np.stack([self._engine.compute_weighted_transpose(each[slices], part, window) for each in volumes])
        coarse = part.with_volume(self._coarse.slab(slices))
        for scan, volume in zip(result, volumes, strict=True) if self._has_term else ():
            sums = self._engine.compute_weighted_transpose(along_y.T @ volume[slices] @ along_x, coarse, slope)
            sums *= self._turning(part)
            sums -= sums.sum(axis=2, keepdims=True) * self._chebyshev
            scan += np.cumsum(sums[..., ::-1], axis=2)[..., ::-1] - sums / 2
        return result


def weighted_backprojector(
    backend: Kernels, geometry: Geometry, grid: VolumeGrid, margins: tuple[int, int]
) -> Backprojector:
    if (travel := axial_travel_of(geometry)) is None:
        return Backprojector(backend, geometry, grid, margins)
    return (_Stacked if travel.parts else _Helical)(backend, geometry, grid, margins, travel)
