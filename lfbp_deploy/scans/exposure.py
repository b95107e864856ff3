"""Chooses a scan's correction: intensities or line integrals, and against which flat, dark or air level."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan
from lfbp_core.model.stored import Reading
from lfbp_core.overhang.detection import is_plate
from lfbp_core.support.arrays import Array, spread_evenly
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.readers.frames import mean_frame
from lfbp_deploy.readers.images import SUFFIXES
from lfbp_deploy.readers.own_outputs import is_ours
from lfbp_deploy.readers.raw import RAW_SUFFIXES, open_stored
from lfbp_deploy.scans.air import air_mismatch
from lfbp_deploy.scans.blanks import blank_views, glance
from lfbp_deploy.scans.borders import unlit_borders
from lfbp_deploy.scans.corrections import Correction, as_counts
from lfbp_deploy.scans.input_kind import guess_input
from lfbp_deploy.scans.remarks import Remarks
from lfbp_deploy.scans.sampling import Sampling

_SAMPLED_VIEWS, _SAMPLED_PIXELS = (4, 9), 2**24
_SIGN_BIT = 2**15


def calibration_files(options: ScanOptions) -> list[Path]:
    """The images in any folder that `--flat` or `--dark` names."""
    suffixes = (*SUFFIXES, *RAW_SUFFIXES)
    folders = [Path(name) for name in (options.flat, options.dark) if name and Path(name).is_dir()]
    return [
        path
        for folder in folders
        for path in folder.rglob("*")
        if path.suffix.lower() in suffixes and not is_ours(path)
    ]


def _calibration_frame(name: str, role: str, shape: tuple[int, int], raw: str | None, remarks: Remarks) -> Array:
    """A scan's own frames of that role, or else the mean of the image, stack or folder."""
    with closing(open_stored(Path(name), raw)) as frames:
        own, read = getattr(frames, role), frames.read_view
        if own is not None:
            return mean_frame([(lambda: own, name)], shape)
        if read is None:
            raise LfbpError(f"{name} holds no {role}s.")
        if "angles" in frames.geometry:
            remarks.doubt(
                f"{name} has no frames that are marked as {role}s, so its views are averaged for --{role}."
            )
        if frames.shape == (shape[0], 1, shape[1]):  # one image, which reads as a sinogram
            return np.concatenate([read(row) for row in range(shape[0])]).astype(np.float32)
        return mean_frame([(partial(read, index), name) for index in range(frames.shape[0])], shape, role)


def _frames(scan: Scan, options: ScanOptions, remarks: Remarks) -> tuple[Mapping[float, Array], Array | None]:
    """The flats by their place among the views, and the dark, as they are stored."""
    frame = partial(_calibration_frame, shape=scan.shape[1:], raw=options.raw, remarks=remarks)
    flats: Mapping[float, Array] = scan.flats or ({} if scan.flat is None else {0: scan.flat})
    flats = {0: frame(options.flat, "flat")} if options.flat else {} if options.air else flats
    if options.dark_level is not None:
        return flats, np.full(scan.shape[1:], options.dark_level, dtype=np.float32)
    return flats, frame(options.dark, "dark") if options.dark else scan.dark


def _sample(read_view: Callable[[int], Array], indices: Sequence[int], pixels: int) -> dict[int, Array]:
    """A few views from all over the scan, but for any that are much unlike the others."""
    chosen = indices[spread_evenly(len(indices), int(np.clip(_SAMPLED_PIXELS // pixels, *_SAMPLED_VIEWS)))]
    views = {index: read_view(index) for index in chosen}
    glances = np.stack([glance(view) for view in views.values()])
    blank = blank_views(glances, intensity=True, own_air=True) | blank_views(glances, intensity=False, own_air=True)
    return {
        index: view for (index, view), lost in zip(views.items(), blank, strict=True) if not lost or blank.all()
    }


def _guess(views: Sequence[Array], recorded: Reading, remarks: Remarks) -> tuple[str, str]:
    try:
        kind, reason = guess_input(views)
    except LfbpError:
        if recorded.input is None:
            raise
        return recorded.input, "the model's own scan was read so"
    if recorded.input not in (None, kind):
        remarks.doubt(
            f"The model's own scan was read with --input {recorded.input}. If this one is the same, say so."
        )
    return kind, reason


def _without_flat(correction: Correction, sample: Sequence[Array], remarks: Remarks) -> Correction:
    air = correction.air
    remarks.note(f"There is no flat field. Air is {f'{air:g}' if air else 'the brightest part of each view'}.")
    views = [view.astype(np.float32) - (0 if correction.dark is None else correction.dark) for view in sample]
    if any(rows := unlit_borders(views, 0)):
        remarks.doubt(
            f"The first {rows[0]} and the last {rows[1]} rows seem to get no beam. "
            f"Leave them out with --crop {rows[0]}:{len(views[0]) - rows[1]}."
        )
    if any(columns := unlit_borders(views, 1)):
        remarks.doubt(
            f"The first {columns[0]} and the last {columns[1]} columns get no beam, and are filled in from their "
            "neighbours. --crop leaves them out."
        )
    if correction.dark is None and sample[0].dtype == np.uint16:
        low, high = np.quantile(sample[0], (0.005, 0.995))
        if 0 <= low - _SIGN_BIT < 0.1 * (high - low):
            remarks.doubt(f"The counts stop just above {_SIGN_BIT}. If that is their zero, add --dark {_SIGN_BIT}.")
    return replace(correction, unlit=columns)


def _checked_against_air(
    correction: Correction, sample: Mapping[int, Array], wide: bool, remarks: Remarks
) -> Correction:
    """`wide` says that the object is meant to fill the view."""
    mismatch = air_mismatch([correction.transmission(view, index) for index, view in sample.items()])
    if mismatch is None or (wide and mismatch.level < 1):
        return correction
    stated = "flat field" if correction.flats else "header's air level"
    found = f"The brightest part of the views is {mismatch.level:.2f} times the {stated}"
    if mismatch.certain:
        remarks.doubt(f"{found}, so each view is scaled to its own air. If that is not air, add --trust-flat.")
    else:
        remarks.doubt(f"{found}. If that is air, grey values are off: give the right --flat or --air.")
    return replace(correction, own_air=mismatch.certain)


def choose_correction(
    scan: Scan,
    options: ScanOptions,
    sampling: Sampling,
    geometry: Geometry,
    read_view: Callable[[int], Array],
    indices: Sequence[int],
    recorded: Reading,
    remarks: Remarks,
) -> Correction:
    """`read_view` gives the stored views of `indices`, turned and cropped. `recorded` is the model's."""
    if options.input == "attenuation":
        return Correction(intensity=False, binning=sampling.binning)
    flats, dark = _frames(scan, options, remarks)
    sample = _sample(read_view, indices, scan.shape[1] * scan.shape[2])
    air, kind = options.air or scan.air_level, options.input
    if kind == "auto":
        if flats or air or options.dark:
            kind, reason = (
                "intensity",
                f"there is {'a flat field' if flats else 'an air level' if air else 'a dark field'}",
            )
        else:
            kind, reason = _guess(list(sample.values()), recorded, remarks)
        remarks.note(f"The views are taken as {kind}, because {reason}.")
    if kind == "attenuation":
        return Correction(intensity=False, binning=sampling.binning)
    present = {"air": flats or options.air, "flat": flats or options.air, "dark": dark is not None}
    if missing := [f"--{flag}" for flag in recorded.exposure_flags if not present[flag]]:
        remarks.doubt(f"The model's own scan was read with {' and '.join(missing)}. Give this scan's too.")
    counts = list(sample.values())
    if kind == "inverted":  # flats and darks are saved by the same program
        top, counts = as_counts(np.zeros(1, counts[0].dtype)), [as_counts(view) for view in counts]
        flats = {place: top - flat for place, flat in flats.items()}
        dark = dark if dark is None or options.dark_level is not None else top - dark
    correction = Correction(
        intensity=True,
        inverted=kind == "inverted",
        flats=[sampling.framed(flats[place]) for place in sorted(flats)],
        places=sorted(flats),
        dark=None if dark is None else sampling.framed(dark),
        air=air,
        own_air=not flats and not air,
        zingers=not options.keep_zingers,
        binning=sampling.binning,
    )
    if len(flats) > 1:
        remarks.note(f"The flat field changes from view to view, between {len(flats)} sets of flats.")
    if not flats:
        correction = _without_flat(correction, counts, remarks)
    if correction.own_air or options.air or options.trust_flat:
        return correction
    return _checked_against_air(correction, sample, is_plate(geometry), remarks)
