"""A plate as layers in which projection is a shift-and-add, as in tomosynthesis.

All sources lie at one height. So the shadow of a slice on the plate's middle plane is that slice, enlarged by a
factor that is the same for every view, and shifted by its parallax times the view's slope. The slices are therefore
enlarged once, and interpolated on to layers with evenly spaced parallax.

Images on the plane have x as their first axis. A spectrum is their real 2D FFT, with real and imaginary parts side
by side in float32.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from lfbp_core.operators.shortcuts import SPECTRUM_BLOCK
from lfbp_core.support.arrays import Float32, Float64, Indices, ceil_div, fast_length
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_deploy.methods.plates import loops
from lfbp_deploy.methods.plates.rays import curvature_of, rays_through_middle

_LOBES = 3  # of the Lanczos kernel
_GUARD = 2  # layers, for that kernel's tails


def spectrum_of(image: Float32, spectrum: Float32, factors: Float32 | None = None) -> None:
    """Fill `spectrum`, whose rows may have room to spare."""
    found = fft.rfft2(image)
    if factors is not None:
        found *= factors
    spectrum[:, : image.shape[1] + 2] = found.view(np.float32)
    spectrum[:, image.shape[1] + 2 :] = 0


def image_of(spectrum: Float32, columns: int) -> Float32:
    """It overwrites `spectrum`."""
    return np.asarray(
        fft.irfft(fft.ifft(spectrum.view(np.complex64)[:, : columns // 2 + 1], axis=0, overwrite_x=True))
    )


class _Banded(NamedTuple):
    """A matrix whose rows each have some `weights`, from their column in `firsts` on."""

    firsts: Indices
    weights: Float32

    @classmethod
    def of(cls, rows: Indices, columns: Indices, entries: Float64, height: int) -> Self:
        firsts = np.full(height, columns.max())
        np.minimum.at(firsts, rows, columns)
        taps = columns - firsts[rows]
        weights = np.zeros((height, loops.TAPS * ceil_div(int(taps.max()) + 1, loops.TAPS)), np.float32)
        weights[rows, taps] = entries
        return cls(firsts, weights)

    def times(self, given: Float32) -> Float32:
        """Along the first axis."""
        result = np.empty((len(self.firsts), *given.shape[1:]), np.float32)
        rows = np.require(given, requirements=("C", "W")).reshape(len(given), -1)
        loops.combine_rows(self.firsts, self.weights, rows, result.reshape(len(result), -1))
        return result


def _interpolation(places: Float64, count: int) -> tuple[_Banded, _Banded]:
    """The matrix that samples `count` values at `places`, and its transpose. Past their ends, the values are 0."""
    taps = np.floor(places)[:, None].astype(np.int64) + np.arange(1 - _LOBES, 1 + _LOBES)
    weights = np.sinc(places[:, None] - taps) * np.sinc((places[:, None] - taps) / _LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    kept = (taps >= 0) & (taps < count) & (np.abs(weights) > 1e-7)
    rows, columns = np.nonzero(kept)[0], taps[kept]
    return _Banded.of(rows, columns, weights[kept], len(places)), _Banded.of(columns, rows, weights[kept], count)


def _transposed(image: Float32) -> Float32:
    result = np.empty(image.shape[::-1], np.float32)
    loops.transpose(image, result)
    return result


class Layers:
    """For one padded grid.

    slopes: (views, 2), the cells along x and y by which a ray moves while it rises by one length unit.
    first, spacing: the parallax of the first layer, and that between two layers, as lengths.
    points: (4, 3), from a cell's (i, j, 1) to its (x, y, z, 1).
    """

    def __init__(self, padded: PaddedGrid) -> None:
        geometry = padded.geometry
        grid = geometry.volume
        depth = grid.shape[0]
        sides = np.array(grid.shape[:0:-1])
        pitches = np.array(grid.voxel_size[:0:-1])
        rays = rays_through_middle(geometry)
        self.slopes = rays[:, :2] / rays[:, 2:] / pitches

        heights = grid.coordinates()[0] - grid.center[0]
        enlargements = 1 / (1 + heights * curvature_of(geometry).mean())
        parallaxes = enlargements * heights
        self.spacing, lowest = np.polyfit(np.arange(depth), parallaxes, 1)
        self.count = depth + _GUARD * (geometry.beam == "cone")
        self.first = lowest - self.spacing * ((self.count - depth) // 2)
        self._to_slices, self._to_layers = _interpolation((parallaxes - self.first) / self.spacing, self.count)

        # The FFT wraps round, so the plane holds every ray that counts. A mask keeps those within the grid.
        overhang = 0 if padded.mask else np.abs(self.slopes).max(axis=0) * np.ptp(parallaxes)
        rows, columns = map(fast_length, sides * enlargements.max() + overhang)
        self.shape = rows, columns
        self.spectrum_shape = rows, SPECTRUM_BLOCK * ceil_div(columns + 2, SPECTRUM_BLOCK)
        self.middle = (self.shape - sides) // 2 + (sides - 1) / 2
        corner = np.array(grid.center[:0:-1]) - self.middle * pitches
        self.points = np.vstack([np.column_stack([np.diag(pitches), corner]), [(0, 0, grid.center[0]), (0, 0, 1)]])
        self._enlarging = [
            [
                _interpolation((np.arange(cells) - middle) / factor + (side - 1) / 2, side)
                for cells, middle, side in zip(self.shape, self.middle, sides, strict=True)
            ]
            for factor in enlargements
        ]

    def spectrum(self, index: int, image: Float32) -> Float32:
        """Of the enlarged slice `index` (y, x)."""
        (along_x, _), (along_y, _) = self._enlarging[index]
        result = np.empty(self.spectrum_shape, np.float32)
        spectrum_of(along_x.times(_transposed(along_y.times(image))), result)
        return result

    def slice(self, index: int, spectrum: Float32) -> Float32:
        """The adjoint of `spectrum`, which it overwrites."""
        (_, along_x), (_, along_y) = self._enlarging[index]
        return along_y.times(_transposed(along_x.times(image_of(spectrum, self.shape[1]))))

    def from_slices(self, spectra: Float32) -> Float32:
        """From some rows of every slice's spectrum to the same rows of every layer's."""
        return self._to_layers.times(spectra)

    def to_slices(self, spectra: Float32) -> Float32:
        """The adjoint of `from_slices`."""
        return self._to_slices.times(spectra)
