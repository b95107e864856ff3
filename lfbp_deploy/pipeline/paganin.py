"""Single-distance phase retrieval (Paganin et al., 2002), for an object of one ratio delta / beta.

The transmission is divided, in Fourier space, by 1 + pi wavelength z (delta / beta) f^2. In a cone beam with the
magnification M, z is the distance from the object to the detector over M, and f is taken at the object.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan
from lfbp_core.geometry.vectors import is_in_pixels, pitch_at_origin, view_origins
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Float32, fast_length, length
from lfbp_core.support.limits import MAX_SIDE
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.remarks import Remarks

_KEV_MILLIMETRES = 1.23984198e-6  # a photon's energy times its wavelength
_FLAGS = ("paganin", "energy", "distance")
_TAIL = 8  # widths of the filter, past which it has nothing left to wrap round
_LEAST_TRANSMISSION = 1e-7  # of the largest; single precision resolves no less
_LEAST_WIDTH, _MOST_WIDTH = 0.05, 0.25  # in pixels, and as a share of the view


@lru_cache(4)
def _response(shape: tuple[int, int], widths: tuple[float, float]) -> Float32:
    down, across = np.fft.fftfreq(shape[0])[:, None] * widths[0], np.fft.rfftfreq(shape[1]) * widths[1]
    return np.asarray(1 / (1 + 4 * np.pi**2 * (down**2 + across**2)), dtype=np.float32)


@dataclass(frozen=True)
class Paganin:
    """widths: the length over which the filter decays, in rows and in columns."""

    widths: tuple[float, float]

    def __call__(self, lines: Float32) -> Float32:
        """The line integrals of attenuation (rows, columns), from those that were measured."""
        pads = []
        for side, width in zip(lines.shape, self.widths, strict=True):
            more = fast_length(side + 2 * min(math.ceil(_TAIL * width) + 8, 2 * side)) - side if side > 1 else 0
            pads.append((more // 2, more - more // 2))
        least = lines.min()
        padded = np.pad(np.exp(least - lines), pads, "edge")
        spectrum = np.fft.rfft2(padded, norm="ortho")
        spectrum *= _response(padded.shape, self.widths)
        (top, _), (left, _) = pads
        passed = np.fft.irfft2(spectrum, padded.shape, norm="ortho")[top:, left:][: len(lines), : lines.shape[1]]
        return np.asarray(least - np.log(np.maximum(passed, _LEAST_TRANSMISSION)), dtype=np.float32)


def with_recorded_paganin(options: ScanOptions, recorded: Reading) -> ScanOptions:
    """The options, with the flags that a model remembers standing in for those that are not given."""
    if not recorded.paganin or options.paganin == 0:
        return options
    return replace(options, **{name: getattr(options, name) or getattr(recorded, name) for name in _FLAGS})


def choose_paganin(scan: Scan, geometry: Geometry, options: ScanOptions, remarks: Remarks) -> Paganin | None:
    """A flag outranks the scan's file. The geometry's lengths are taken for mm."""
    if not (ratio := options.paganin):
        if options.paganin is None and (options.energy or options.distance):
            raise LfbpError("--energy and --distance go with --paganin.")
        return None
    if is_in_pixels(geometry):
        raise LfbpError("--paganin needs the pixel size in mm. Give it as in --set detector.pixel_size=0.00065.")
    if not (energy := options.energy or scan.energy):
        raise LfbpError("--paganin needs the beam's energy, which the scan does not state. Give --energy in keV.")
    distance, zoom = options.distance or scan.distance, 1.0
    if geometry.beam == "cone":
        zoom = float(np.median(geometry.magnification))
        distance = options.distance or float(
            np.median(length(geometry.vectors[:, :3] - view_origins(geometry)))
        ) * (zoom - 1)
    if not distance or distance < 0:
        raise LfbpError(
            "--paganin needs the distance from the object to the detector, which the scan does not state. "
            "Give --distance in mm."
        )
    width = math.sqrt(_KEV_MILLIMETRES / energy * distance / zoom * ratio / (4 * math.pi))
    rows, columns = (width / np.median(pitch_at_origin(geometry), axis=0)).tolist()
    if not max(rows, columns) < MAX_SIDE:
        raise LfbpError(
            "The filter of --paganin would be wider than any detector. Check it, --energy and --distance."
        )
    remarks.note(
        f"Phase retrieval uses delta/beta = {ratio:g}, {energy:g} keV and {distance:g} mm to the detector. "
        f"Its filter is {columns:.3g} pixels wide."
    )
    if not _LEAST_WIDTH < columns < _MOST_WIDTH * geometry.detector_shape[1]:
        effect = "does almost nothing" if columns <= _LEAST_WIDTH else "blurs the whole view"
        remarks.doubt(f"The phase retrieval {effect}. Check that lengths are in mm, and the energy in keV.")
    return Paganin((rows, columns))
