"""Single-distance phase retrieval (Paganin et al., 2002), for an object of one ratio delta / beta.

The transmission is divided, in Fourier space, by 1 + pi wavelength z (delta / beta) f^2. In a cone beam with the
magnification M, z is the distance from the object to the detector over M, and f is taken at the object.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.geometry.vectors import is_in_pixels, pitch_at_origin, view_origins
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Float32, fast_length, length
from lfbp_core.support.limits import MAX_SIDE
from lfbp_core.support.messages import Finding
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.correction import EVERY_ROW, Needs, ViewCorrection
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.corrections.unlit import unlit_borders
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

_KEV_MILLIMETRES = 1.23984198e-6  # a photon's energy times its wavelength
_FLAGS = ("paganin", "energy", "distance")
_TAIL = 8  # widths of the filter, past which it has nothing left to wrap round
_LEAST_TRANSMISSION = 1e-7  # of the largest; single precision resolves no less
_LEAST_WIDTH, _MOST_WIDTH = 0.05, 0.25  # in pixels, and as a share of the view


@lru_cache(4)
def _response(shape: tuple[int, int], widths: tuple[float, float]) -> Float32:
    down = np.fft.fftfreq(shape[0])[:, None] * widths[0]
    across = np.fft.rfftfreq(shape[1]) * widths[1]
    return np.asarray(1 / (1 + 4 * np.pi**2 * (down**2 + across**2)), dtype=np.float32)


def with_recorded_paganin(options: ScanOptions, recorded: Reading) -> ScanOptions:
    """The options, with the flags that a model remembers standing in for those that are not given."""
    if not recorded.paganin or options.paganin == 0:
        return options
    return replace(options, **{name: getattr(options, name) or getattr(recorded, name) for name in _FLAGS})


def _distance_and_magnification(scan: Evidence) -> tuple[float, float]:
    """The distance is from the object to the detector, in mm. A flag outranks the geometry and the scan's file."""
    geometry = scan.geometry
    distance = scan.stored.distance
    magnification = scan.stored.magnification
    if geometry.beam == "cone":
        magnification = float(np.median(geometry.magnification))
        to_object = float(np.median(length(geometry.vectors[:, :3] - view_origins(geometry))))
        distance = to_object * (magnification - 1) * scan.millimetres
    distance = scan.options.distance or distance
    if not distance or distance < 0:
        raise LfbpError(
            "--paganin needs the distance from the object to the detector, which the scan does not state. "
            "Give --distance in mm."
        )
    return distance, magnification


def _reach(width: float) -> int:
    return math.ceil(_TAIL * width) + 8


def _lit_beyond_crop(scan: Evidence, axis: int, most: int) -> tuple[int, int]:
    """How many binned rows (`axis` 0) or columns (1) that get the beam lie before the crop, and after it."""
    kept = scan.upstream.kept[axis]
    side = scan.sampling.turned[axis]
    factor = scan.sampling.binning[axis]
    unlit = (0, 0)
    if scan.sampling.crop and holds_intensities(scan) and scan.options.input != "inverted":
        dark = 0 if scan.reference_frames.dark is None else scan.reference_frames.dark
        unlit = unlit_borders([frame - dark for frame in scan.frames.values()], axis)
    before = (kept.start - unlit[0]) // factor
    after = (side - unlit[1] - kept.stop) // factor
    return min(max(before, 0), most), min(max(after, 0), most)


@dataclass(frozen=True)
class Paganin(ViewCorrection):
    """widths: the length over which the filter decays, in rows and in columns."""

    name = "paganin"
    precedes_noise = True  # its fringes would pass for noise, and total variation would then erase the pores
    widths: tuple[float, float]
    beyond_crop: tuple[tuple[int, int], tuple[int, int]] = ((0, 0), (0, 0))

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        options = scan.options
        if not options.paganin:
            if options.paganin is None and (options.energy or options.distance):
                raise LfbpError("--energy and --distance go with --paganin.")
            return None
        if is_in_pixels(scan.geometry) or options.unit == "pixel":
            raise LfbpError(
                "--paganin needs the pixel size in mm. Give it as in --set detector.pixel_size=0.00065."
            )
        energy = options.energy or scan.stored.energy
        if not energy:
            raise LfbpError(
                "--paganin needs the beam's energy, which the scan does not state. Give --energy in keV."
            )
        distance, magnification = _distance_and_magnification(scan)
        width = math.sqrt(_KEV_MILLIMETRES / energy * distance / magnification * options.paganin / (4 * math.pi))
        pixel = np.median(pitch_at_origin(scan.geometry), axis=0) * scan.millimetres
        rows, columns = (width / pixel).tolist()
        if not max(rows, columns) < MAX_SIDE:
            raise LfbpError(
                "The filter of --paganin would be wider than any detector. Check it, --energy and --distance."
            )
        scan.remarks.append(
            f"Phase retrieval uses delta/beta = {options.paganin:g}, {energy:g} keV and {distance:g} mm to the "
            f"detector. Its filter is {columns:.3g} pixels wide."
        )
        if not _LEAST_WIDTH < columns < _MOST_WIDTH * scan.geometry.detector_shape[1]:
            effect = "does almost nothing" if columns <= _LEAST_WIDTH else "blurs the whole view"
            text = f"The phase retrieval {effect}. Check that lengths are in mm, and the energy in keV."
            scan.remarks.append(Finding("implausible-paganin", text))
        beyond_crop = _lit_beyond_crop(scan, 0, _reach(rows)), _lit_beyond_crop(scan, 1, _reach(columns))
        return cls((rows, columns), beyond_crop)

    @property
    def needs(self) -> Needs:
        return Needs(halo=EVERY_ROW, beyond_crop=self.beyond_crop)

    def correct(self, view: View, upstream: Upstream) -> None:
        lines = view.values
        pads = []
        for side, width in zip(lines.shape, self.widths, strict=True):
            more = fast_length(side + 2 * min(_reach(width), 2 * side)) - side if side > 1 else 0
            pads.append((more // 2, more - more // 2))
        least = lines.min()
        padded = np.pad(np.exp(least - lines), pads, "edge")
        spectrum = np.fft.rfft2(padded, norm="ortho")
        spectrum *= _response(padded.shape, self.widths)
        (top, _), (left, _) = pads
        passed = np.fft.irfft2(spectrum, padded.shape, norm="ortho")[top:, left:][: len(lines), : lines.shape[1]]
        view.values = np.asarray(least - np.log(np.maximum(passed, _LEAST_TRANSMISSION)), dtype=np.float32)
