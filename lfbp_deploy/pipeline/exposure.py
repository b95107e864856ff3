"""Chooses a scan's correction: intensities or line integrals, and against which flat, dark or air level."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Array, spread_evenly
from lfbp_deploy.formats.readers.frames import glance, mean_frame, without_markers
from lfbp_deploy.formats.readers.images import SUFFIXES, check_view_shape
from lfbp_deploy.formats.readers.own_outputs import is_ours
from lfbp_deploy.formats.readers.raw import RAW_SUFFIXES, open_stored
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.air import air_mismatch
from lfbp_deploy.pipeline.blanks import blank_views
from lfbp_deploy.pipeline.corrections import WHOLE_FRAME, Correction, as_counts
from lfbp_deploy.pipeline.defects import Axis
from lfbp_deploy.pipeline.detector import check_exposure, with_borders, with_defects
from lfbp_deploy.pipeline.input_kind import guess_input
from lfbp_deploy.pipeline.remarks import Remarks
from lfbp_deploy.pipeline.sampling import Sampling

_SAMPLED_VIEWS, _SAMPLED_PIXELS = (4, 9), 2**24
_SURELY_COUNTS = 200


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


def _calibration_frame(
    name: str, role: str, shape: tuple[int, int], options: ScanOptions, remarks: Remarks
) -> Array:
    """A scan's own frames of that role, or else the mean of the image, stack or folder."""
    with closing(open_stored(Path(name), options)) as frames:
        own, read, doubts = getattr(frames, role), frames.read_view, list[str]()
        if own is not None:
            return check_view_shape(np.asarray(own), shape, name)
        if read is None:
            raise LfbpError(f"{name} holds no {role}s.")
        if "angles" in frames.geometry:
            doubts.append(
                f"{name} has no frames that are marked as {role}s, so its views are averaged for --{role}."
            )
        if frames.shape == (shape[0], 1, shape[1]):  # one image, which reads as a sinogram
            return without_markers(np.concatenate([read(row) for row in range(shape[0])]))
        named = [(partial(read, index), f"frame {index} of {name}") for index in range(frames.shape[0])]
        mean = mean_frame(named, shape, role, doubts, keep_odd=options.keep_odd_frames)
    for doubt in doubts:
        remarks.doubt(doubt)
    return mean


def _frames(scan: Scan, options: ScanOptions, remarks: Remarks) -> tuple[Mapping[float, Array], Array | None]:
    """The flats by their place among the views, and the dark, as they are stored."""
    frame = partial(_calibration_frame, shape=scan.shape[1:], options=options, remarks=remarks)
    flats: Mapping[float, Array] = scan.flats or ({} if scan.flat is None else {0: scan.flat})
    if options.average_flats and flats:
        flats = {0: np.mean(list(flats.values()), axis=0) if scan.flat is None else scan.flat}
    flats = {0: frame(options.flat, "flat")} if options.flat else {} if options.air else flats
    if options.dark_level is not None:
        return flats, np.full(scan.shape[1:], options.dark_level, dtype=np.float32)
    return flats, frame(options.dark, "dark") if options.dark else scan.dark


def sample_views(read_view: Callable[[int], Array], indices: Sequence[int], pixels: int) -> dict[int, Array]:
    """A few of the views with these `indices`, which are in order of angle. Blank ones are left out."""
    chosen = indices[spread_evenly(len(indices), int(np.clip(_SAMPLED_PIXELS // pixels, *_SAMPLED_VIEWS)))]
    views = {index: read_view(index) for index in chosen}
    find = partial(blank_views, np.stack([glance(view) for view in views.values()]), np.arange(len(views)))
    blank = find(intensity=True, own_air=True) | find(intensity=False, own_air=True)
    return {
        index: view for (index, view), lost in zip(views.items(), blank, strict=True) if not lost or blank.all()
    }


def _guess(choices: Sequence[Sequence[Array]], recorded: Reading, remarks: Remarks) -> tuple[str, str]:
    """The kind of input, from the first set of views that leaves no doubt."""
    try:
        kind, reason = guess_input(choices[0])
    except LfbpError:
        if choices[1:]:
            return _guess(choices[1:], recorded, remarks)
        if recorded.input is None:
            raise
        return recorded.input, "the model's own scan was read so"
    if recorded.input not in (None, kind):
        remarks.doubt(
            f"The model's own scan was read with --input {recorded.input}. If this one is the same, say so."
        )
    return kind, reason


def _one_count(correction: Correction, sample: Sequence[Array]) -> float:
    """What one photon adds to a pixel.

    Floating-point views do not show that, so a ten-thousandth of the open beam is used.
    """
    brightest = max(float(np.nan_to_num(glance(frame)).max()) for frame in (*sample, *correction.flats))
    return 1.0 if sample[0].dtype.kind in "iu" or brightest > _SURELY_COUNTS else 1e-4 * max(brightest, 1e-20)


def _checked_against_air(
    correction: Correction, sample: Mapping[int, Array], options: ScanOptions, wide: bool, remarks: Remarks
) -> Correction:
    """Check the flat field or air level against the air in the views.

    `wide` says that the object is meant to fill the view.
    """
    whole = replace(correction, region=WHOLE_FRAME)
    mismatch = air_mismatch([whole.transmission(view, index) for index, view in sample.items()])
    if mismatch is None or (wide and mismatch.level < 1):
        return correction
    stated = "flat field" if correction.flats else "level of --air" if options.air else "header's air level"
    found = f"The brightest part of the views is {mismatch.level:.2f} times the {stated}"
    if mismatch.certain and not options.air:
        remarks.doubt(f"{found}, so each view is scaled to its own air. If that is not air, add --trust-flat.")
        return replace(correction, own_air=True)
    remarks.doubt(
        f"{found}. If that is air, grey values are off: give the right --flat or --air. If not, add --trust-flat."
    )
    return correction


def _plain_correction(
    scan: Scan, options: ScanOptions, sampling: Sampling, sample: list[Array], recorded: Reading, remarks: Remarks
) -> Correction:
    """What the flags and the files state, and whether the views are intensities."""
    plain = Correction(
        intensity=False,
        bad_pixels=not options.keep_bad_pixels,
        fill_starved=options.fill_starved,
        region=sampling.region,
        binning=sampling.binning,
    )
    if options.input == "attenuation":
        return plain
    flats, dark = _frames(scan, options, remarks)
    air, kind = options.air or scan.air_level, options.input
    if kind == "auto":
        if flats or air or options.dark:
            known = "a flat field" if flats else "an air level" if air else "a dark field"
            kind, reason = "intensity", f"there is {known}"
        else:  # a crop may have cut off a misleading border, or else the air
            choices = [[view[sampling.region] for view in sample], *[sample] * bool(sampling.crop)]
            kind, reason = _guess(choices, recorded, remarks)
        remarks.note(f"The views are taken as {kind}, because {reason}.")
    if kind == "attenuation":
        return plain
    present = {"air": flats or options.air, "flat": flats or options.air, "dark": dark is not None}
    if missing := [f"--{flag}" for flag in recorded.exposure_flags if not present[flag]]:
        remarks.doubt(f"The model's own scan was read with {' and '.join(missing)}. Give this scan's too.")
    if kind == "inverted":  # flats and darks are saved by the same program
        top = as_counts(np.zeros(1, sample[0].dtype))
        flats = {place: top - flat for place, flat in flats.items()}
        dark = dark if dark is None or options.dark_level is not None else top - dark
    if len(flats) > 1:
        remarks.note(f"Each view's flat field is blended from {len(flats)} sets. --average-flats uses their mean.")
    if not flats:
        level = f"{air:g}" if air else "the brightest part of each view, unless --air states it"
        remarks.note(f"There is no flat field. Air is {level}.")
    correction = replace(
        plain,
        intensity=True,
        inverted=kind == "inverted",
        flats=[without_markers(sampling.turned_frame(flats[place])) for place in sorted(flats)],
        places=sorted(flats),
        dark=None if dark is None else without_markers(sampling.turned_frame(dark)),
        air=air,
        own_air=not flats and not air,
        zingers=not options.keep_zingers,
    )
    return replace(correction, one_count=_one_count(correction, sample))


def choose_correction(
    scan: Scan,
    options: ScanOptions,
    sampling: Sampling,
    sample: Mapping[int, Array],
    recorded: Reading,
    remarks: Remarks,
    *,
    axis: float,
    is_plate: bool,
) -> Correction:
    """Decide how stored views become line integrals.

    sample: whole, transposed frames from `sample_views`. recorded: how a model's scan was read.
    axis: the centre of rotation as a column of those frames, or NaN.
    """
    views = list(sample.values())
    correction = _plain_correction(scan, options, sampling, views, recorded, remarks)
    if correction.intensity and not correction.flats and not options.keep_borders:
        correction = with_borders(correction, views, axis, not is_plate, remarks)
    correction = with_defects(correction, sample, Axis(0, np.inf) if is_plate else Axis(axis))
    if not correction.intensity:
        return correction
    check_exposure(correction, views, remarks)
    if correction.own_air or options.trust_flat:
        return correction
    return _checked_against_air(correction, sample, options, is_plate, remarks)
