"""Chooses a scan's correction: intensities or line integrals, and against which flat, dark or air level."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.formats.finding import read_scan
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Array
from lfbp_core.support.messages import log
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.readers.images import mean_frame
from lfbp_deploy.scans.corrections import Correction
from lfbp_deploy.scans.input_kind import guess_input
from lfbp_deploy.scans.sampling import Sampling

_GUESSED_VIEWS = 3


def _calibration_frame(name: str, shape: tuple[int, int]) -> Array | None:
    """The mean of the image, stack or folder that `--flat` or `--dark` names."""
    with closing(read_scan(Path(name))) as frames:
        if (read := frames.read_view) is None:
            raise LfbpError(f"{name} holds no images.")
        if frames.shape == (shape[0], 1, shape[1]):  # one image, which reads as a sinogram
            return np.concatenate([read(row) for row in range(shape[0])]).astype(np.float32)
        return mean_frame(((read(index), name) for index in range(frames.shape[0])), shape)


def _guess(views: Sequence[Array], recorded: Reading) -> tuple[str, str]:
    try:
        kind, reason = guess_input(views)
    except LfbpError:
        if recorded.input is None:
            raise
        return recorded.input, "the model's own scan was read so"
    if recorded.input not in (None, kind):
        log.warning(
            "The model's own scan was read with --input %s. If this one is the same, say so.", recorded.input
        )
    return kind, reason


def choose_correction(
    scan: Scan,
    options: ScanOptions,
    sampling: Sampling,
    read_view: Callable[[int], Array],
    recorded: Reading,
    notes: list[str],
) -> Correction:
    """`read_view` gives the chosen views as stored, and `recorded` is how a model's own scan was read."""
    flat = _calibration_frame(options.flat, scan.shape[1:]) if options.flat else None if options.air else scan.flat
    dark = _calibration_frame(options.dark, scan.shape[1:]) if options.dark else scan.dark
    air, kind = options.air or scan.air_level, options.input
    if kind == "auto":
        if flat is not None or air:
            kind, reason = "intensity", f"there is {'an air level' if flat is None else 'a flat field'}"
        else:
            views = [read_view(sampling.shape[0] * part // _GUESSED_VIEWS) for part in range(_GUESSED_VIEWS)]
            kind, reason = _guess(views, recorded)
        notes.append(f"The views are taken as {kind}, because {reason}.")
    if kind == "attenuation":
        return Correction(intensity=False, binning=sampling.binning)
    if flat is None:
        notes.append(f"There is no flat field. Air is {f'{air:g}' if air else 'the brightest part of each view'}.")
    present = {
        "air": flat is not None or options.air,
        "flat": flat is not None or options.air,
        "dark": dark is not None,
    }
    if missing := [f"--{flag}" for flag in recorded.exposure_flags if not present[flag]]:
        log.warning("The model's own scan was read with %s. Give this scan's too.", " and ".join(missing))
    flat, dark = (frame.T if frame is not None and sampling.transpose else frame for frame in (flat, dark))
    return Correction(intensity=True, flat=flat, dark=dark, air=air, binning=sampling.binning)
