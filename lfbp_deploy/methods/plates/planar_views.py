"""The views of a plate, resampled on to the plane of its `Layers`, and the projection of the layers into them.

Frequencies s are in cycles for each pixel or voxel, whichever is larger, across the ray. Both the views and the
projections go through the low-pass filter F(s), so the data term weighs a frequency by F^2. The views are also
sharpened, to undo the blur of the detector's aperture and of the resampling, and then apodised. Without that, the
ringing of a round void's edge meets in its middle as a bright dot (Pinsky's phenomenon).
"""

from itertools import product

import numpy as np

from lfbp_core.geometry.vectors import pixels_per_length
from lfbp_core.operators.shortcuts import LayerShifts
from lfbp_core.support.arrays import Float32, Float64, length
from lfbp_core.truncation.mask import FADE, detector_borders
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_deploy.methods.plates import loops
from lfbp_deploy.methods.plates.layers import Layers, image_of, spectrum_of

_PIXEL_BLUR = 3 / 12  # a variance in pixels: the aperture has one twelfth, and bilinear interpolation two
# These were fitted together with the iterations' settings, for the error, the contrast of voids and no dot in them.
_SLOPE, _CUTOFF = 1.8, 0.455  # F = 1 / (1 + slope s^2 + (s / cutoff)^6)
_APODISED = 0.417  # the s at which a view is halved
_MORE_BLUR = 0.072  # sharpening by this variance gives voids back some of what the missing cone takes
_SPARSE_SAMPLES = 1.15  # pixels; cells that are further apart get several samples each


def _quadratic_forms(matrices: Float64) -> Float32:
    """From symmetric `(views, 2, 2)` to the factors of a^2, ab and b^2."""
    return np.stack([matrices[:, 0, 0], 2 * matrices[:, 0, 1], matrices[:, 1, 1]], axis=1).astype(np.float32)


class PlanarViews:
    """A planar view holds the sum of the layers' values along each ray. M is the mask of the rays that count.

    scale: the data term on the detector, over that on the plane.
    """

    def __init__(self, padded: PaddedGrid, layers: Layers) -> None:
        geometry = padded.geometry
        voxel = np.array(geometry.volume.voxel_size[::-1])
        self._layers = layers
        to_detector = geometry.matrices @ layers.points
        rays = geometry.vectors[:, :3, None] * (0, 0, 1)
        rays = layers.points[:3] - rays if geometry.beam == "cone" else rays
        self._maps = np.concatenate([to_detector, rays * voxel[2] / rays[:, 2:, 2:]], axis=1)

        middle = (to_detector @ (*layers.middle, 1))[..., None]
        borders = detector_borders(geometry, rows=True, columns=True)
        lines = padded.mask.lines if padded.mask else np.stack(borders, axis=1)
        self._lines = (lines @ to_detector / middle[:, 2:] / FADE).astype(np.float32)
        steps = (to_detector[:, :2, :2] - middle[:, :2] / middle[:, 2:] * to_detector[:, 2:, :2]) / middle[:, 2:]
        secants = 1 + np.square(layers.slopes * voxel[:2]).sum(axis=1)
        self.scale = float(np.mean(np.abs(np.linalg.det(steps)) * secants) * voxel[2] ** 2)

        count = int(np.ceil(np.linalg.norm(steps, axis=1).max() / _SPARSE_SAMPLES))
        self._offsets = list(product((np.arange(count) + 0.5) / count - 0.5, repeat=2))
        pixel = np.linalg.inv(steps)  # its columns are a pixel's sides, in cells
        element = pixel * np.maximum(length(pixels_per_length(geometry) * voxel), 1)[:, None, ::-1]
        pixel, element = (each @ each.transpose(0, 2, 1) for each in (pixel, element))
        blur = _PIXEL_BLUR * pixel + _MORE_BLUR * element + (1 - count**-2) / 12 * np.eye(2)
        self._blurs = _quadratic_forms(2 * np.pi**2 * blur)

        down = np.fft.fftfreq(layers.shape[0])
        across = np.arange(layers.spectrum_shape[1] // 2) / layers.shape[1]
        moves = 2j * np.pi * np.multiply.outer((layers.first, layers.spacing), layers.slopes)
        self.shifts = LayerShifts(
            np.exp(moves[..., :1] * down).astype(np.complex64).view(np.float32),
            np.exp(moves[..., 1:] * across).astype(np.complex64).view(np.float32),
            down.astype(np.float32),
            across.astype(np.float32),
            _quadratic_forms(element),
            np.array([_SLOPE, _CUTOFF**-6], np.float32),
        )

    def _filter(self, view: int) -> Float32:
        down = self.shifts.down[:, None]
        across = self.shifts.across[: self._layers.shape[1] // 2 + 1]
        forms = self.shifts.squares[view], self._blurs[view]
        squares, blur = (a * down * down + across * (b * down + c * across) for a, b, c in forms)
        sixths = squares * squares * squares
        low_pass = (1 + _SLOPE * squares + _CUTOFF**-6 * sixths) * (1 + _APODISED**-6 * sixths)
        return np.asarray((1 + blur * (1 + blur)) / low_pass)

    def _mask(self, view: int, spectrum: Float32, *, inverted: bool) -> None:
        plane = image_of(spectrum, self._layers.shape[1])
        loops.apply_mask(plane, self._lines[view], inverted, np.empty(plane.shape[1], np.float32))
        spectrum_of(plane, spectrum)

    def measured_cells(self) -> float:
        """The sum of M over all views."""
        total = 0.0
        for lines in self._lines:
            plane = np.ones(self._layers.shape, np.float32)
            loops.apply_mask(plane, lines, False, np.empty(plane.shape[1], np.float32))
            total += float(plane.sum())
        return total

    def measure(self, view: int, lines: Float32, spectrum: Float32) -> None:
        """Fill `spectrum` with M times the planar view of line integrals (rows, columns)."""
        plane = np.zeros(self._layers.shape, np.float32)
        work = np.empty((3, plane.shape[1]), np.float32)
        for offset in self._offsets:
            maps = self._maps[view].copy()
            maps[:, 2] += maps[:, :2] @ offset
            maps[3:] *= len(self._offsets)
            loops.add_samples(np.require(lines, np.float32, ("C", "W")), maps, plane, work)
        spectrum_of(plane, spectrum, self._filter(view))
        self._mask(view, spectrum, inverted=False)

    def keep_unmeasured(self, view: int, spectrum: Float32) -> None:
        """Multiply a planar view by 1 - M."""
        self._mask(view, spectrum, inverted=True)
