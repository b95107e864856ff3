"""Parallel-beam back-projection by Fourier gridding, which costs N^2 log N for a slice instead of N^3.

A view, interpolated linearly, is a sum of waves: its spectrum times sinc^2. Back-projected, each is a plane wave,
and finufft sums those on the grid of voxels. The waves past `_BAND` are left out, so the result is not exact.
"""

from importlib.util import find_spec

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.support.arrays import Array, Float32, fast_length
from lfbp_core.support.threads import chunks, parallel_map, shares

from ._layout import index_matrices
from ._sinograms import Sinograms, slice_rows

_BAND = 0.75  # cycles a pixel; from here on, sinc^2 is under a tenth
_VIEWS_AT_ONCE = 32  # their spectra stay in cache
_FINUFFT = {"eps": 1e-3, "isign": 1, "dtype": "complex64", "nthreads": 1, "upsampfac": 1.25}


class _Waves:
    """The plane waves of all views, for one grid of voxels."""

    def __init__(self, geometry: Geometry) -> None:
        _, height, width = geometry.volume.shape
        columns = geometry.detector_shape[1]
        along_x, along_y, _, first = index_matrices(geometry)[:, 0].T
        shadows = geometry.corner_shadows[:, 0]
        # The waves repeat the view, and no voxel may see a repeat.
        self._period = fast_length(max(shadows.max() + 2, columns + 1 - shadows.min(), columns + 1))
        self._orders = np.arange(-int(_BAND * self._period), int(_BAND * self._period) + 1)
        frequencies = self._orders / self._period
        radians = (2 * np.pi * frequencies).astype(np.float32)
        gains = np.sinc(frequencies).astype(np.float32) ** 2
        self.points = [np.outer(along.astype(np.float32), radians).ravel() for along in (along_y, along_x)]
        self._factors = np.empty((geometry.views, len(frequencies)), dtype=np.complex64)
        middle = first + along_x * (width // 2) + along_y * (height // 2)  # the shadow of finufft's origin

        def fill(views: slice) -> None:
            turns = np.outer(middle[views], frequencies)
            angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
            self._factors[views].real = gains * np.cos(angles)
            self._factors[views].imag = gains * np.sin(angles)

        parallel_map(fill, chunks(geometry.views, _VIEWS_AT_ONCE))

    def strengths(self, sinograms: Sinograms, pair: slice) -> Array:
        """For two slices, as the real and the imaginary part of one image."""
        strengths = np.empty_like(self._factors)
        for views in chunks(len(strengths), _VIEWS_AT_ONCE):
            lines = np.zeros((views.stop - views.start, self._period), dtype=np.complex64)
            for part, sinogram in zip((lines.real, lines.imag), sinograms.read(pair, views), strict=False):
                part[:, : sinogram.shape[1]] = sinogram
            spectra = np.fft.fft(lines, norm="forward").take(self._orders % self._period, axis=1)
            np.multiply(spectra, self._factors[views], out=strengths[views])
        return strengths.ravel()


class GriddingBackend(Backend):
    name = "gridding"
    whole_sinograms = True

    def why_unavailable(self) -> str | None:
        return None if find_spec("finufft") else 'finufft is not installed; add it with pip install ".[gridding]"'

    def why_unsupported(self, geometry: Geometry) -> str | None:
        if geometry.beam != "parallel" or slice_rows(geometry) is None:
            return "it takes only a parallel beam with no tilt or roll"
        return None

    def speed(self, geometry: Geometry | None) -> float:
        return -1.0  # `auto` keeps to exact backends

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        import finufft

        rows = slice_rows(geometry)
        slices = volumes.reshape(-1, *volumes.shape[2:])
        assert rows is not None
        sinograms = Sinograms(filtered, rows)
        waves = _Waves(geometry)
        pairs = chunks(len(slices), 2)

        def add(share: slice) -> None:
            plan = finufft.Plan(1, slices.shape[1:], **_FINUFFT)
            plan.setpts(*waves.points)
            for pair in pairs[share]:
                image = plan.execute(waves.strengths(sinograms, pair))
                for target, part in zip(slices[pair], (image.real, image.imag), strict=False):
                    target += part

        parallel_map(add, shares(len(pairs), 1))
