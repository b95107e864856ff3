"""Opens one scan, or several along one part. Those are checked against each other, and given their heights."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.fbp.sufficiency import why_insufficient
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import pitch_at_origin, travel_of
from lfbp_core.model.manifest import Model
from lfbp_core.support.arrays import Float64
from lfbp_core.support.errors import dimensions
from lfbp_core.support.limits import MAX_SIDE
from lfbp_core.support.listening import progress
from lfbp_core.truncation.silhouette import Silhouette
from lfbp_deploy.formats.readers.headers import only_one_part
from lfbp_deploy.formats.readers.multi_scans import parts_in
from lfbp_deploy.options.forms import parse_heights
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.prepared import PreparedScan, Survey, prepare_scan
from lfbp_deploy.pipeline.remarks import Remarks
from lfbp_deploy.pipeline.stacked import AnyScan, StackedScan

ScanPaths = str | PathLike[str] | Sequence[str | PathLike[str]]
_SAME_SIZE = 0.01  # of a pixel at the axis


def as_paths(scan: ScanPaths) -> list[Path]:
    paths = [Path(scan)] if isinstance(scan, str | PathLike) else [Path(each) for each in scan]
    if not paths:
        raise LfbpError("Give at least one scan.")
    return paths


def scans_at(paths: Sequence[Path], options: ScanOptions) -> list[Path]:
    """The paths, or the parts of the one multi-scan's folder."""
    return list(paths) if len(paths) > 1 else parts_in(paths[0], any_scan=options.heights is not None)


def _names(paths: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell them apart."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise LfbpError("The same scan is given twice.")
    choices = ([Path(*path.resolve().parts[-count:]).as_posix() for path in paths] for count in range(1, 256))
    return next(names for names in choices if len(set(names)) == len(paths))


def _check_alike(parts: Sequence[PreparedScan], names: Sequence[str]) -> None:
    first = parts[0].geometry
    for name, geometry in zip(names, (part.geometry for part in parts), strict=True):
        orbit = trace_orbit(geometry)
        if geometry.detector_shape[0] == 1 or travel_of(geometry) or not orbit.ordinary or orbit.misses_wedge:
            raise LfbpError(
                f"{name} cannot be stacked: that takes half a turn or more of ordinary CT in 3D, on one circle."
            )
        if (geometry.beam, geometry.detector_shape) != (first.beam, first.detector_shape):
            shapes = (
                f"a {each.beam} beam on {dimensions(each.detector_shape)} pixels" for each in (geometry, first)
            )
            raise LfbpError(
                f"{name} has {next(shapes)}, but {names[0]} has {next(shapes)}. Stacked scans must agree."
            )
        sizes = [np.median(pitch_at_origin(each), axis=0) for each in (geometry, first)]
        if np.abs(sizes[0] / sizes[1] - 1).max() > _SAME_SIZE:
            raise LfbpError(
                f"At the axis, the pixels of {name} measure {sizes[0][1]:.4g}, and those of {names[0]} "
                f"{sizes[1][1]:.4g}. Stacked scans must have the same magnification."
            )


def _merged_remarks(parts: Sequence[PreparedScan], names: Sequence[str]) -> Remarks:
    """What holds for all parts is said once, and the rest under each part's name."""
    remarks, stated = Remarks(), max(part.stored.parts for part in parts)
    common = set.intersection(*(set(part.remarks.notes) for part in parts))
    for name, part in zip(names, parts, strict=True):
        for note in part.remarks.notes:
            if note != only_one_part(part.stored.parts) and (note not in common or part is parts[0]):
                (remarks.doubt if note in part.remarks.doubts else remarks.note)(
                    note if note in common else f"{name}: {note}"
                )
    if stated > len(parts):
        remarks.doubt(f"The headers speak of {stated} scans along the part, of which only {len(parts)} are here.")
    return remarks


def _fit_hardening(parts: Sequence[PreparedScan], names: Sequence[str]) -> str:
    """One correction for all, from the scan with the most matter. Each one's own would leave steps in the grey."""
    number = int(np.argmax([np.square(part.read(Silhouette.views_read(part.shape[0]))).mean() for part in parts]))
    sentence = parts[number].fit_hardening(parts[number].geometry)
    for part in parts:
        part.correction = replace(part.correction, hardening=parts[number].correction.hardening)
    return f"{sentence} That was fitted on {names[number]}, and holds for all scans."


def _heights(parts: Sequence[PreparedScan], names: Sequence[str], asked: str | None, remarks: Remarks) -> Float64:
    from lfbp_deploy.calibration.heights import HeightFinder
    from lfbp_deploy.calibration.overlap import Profile, coarse_grid

    grid, profiles = coarse_grid(parts[0].geometry), []
    with progress("Comparing scans", len(parts)) as advance:
        for part in parts:
            profiles.append(Profile(part.read, part.geometry, grid))
            advance(1)
    finder, stages = HeightFinder(profiles, names), [part.stored.height for part in parts]
    if given := asked and parse_heights(asked):
        if not np.ptp(given) < MAX_SIDE * parts[0].geometry.volume.voxel_size[0]:
            raise LfbpError(
                f"--heights would make a volume of over {MAX_SIDE} slices. Give them in the geometry's unit."
            )
        heights = finder.given(np.array(given))
    elif not asked and None not in stages and len(set(stages)) == len(parts):
        heights = finder.stated(np.array(stages))
    else:
        heights = finder.measured()
    remarks.notes += finder.notes
    for doubt in finder.doubts:
        remarks.doubt(doubt)
    return heights


def _stacked(path: Path, parts: Sequence[PreparedScan], names: Sequence[str], options: ScanOptions) -> StackedScan:
    _check_alike(parts, names)
    remarks = _merged_remarks(parts, names)
    if options.beam_hardening == "auto":
        remarks.note(_fit_hardening(parts, names))
    scan = StackedScan(path, parts, _heights(parts, names, options.heights, remarks), options, remarks)
    if (travel := travel_of(scan.geometry)) is None or len(travel.parts) != len(parts):
        raise LfbpError("Two of the scans lie at about the same height, so they cannot be stacked. Leave one out.")
    if (unmeasured := why_insufficient(scan.geometry)) and unmeasured not in remarks.doubts:
        remarks.doubt(unmeasured)
    scan.take_faults()  # the views that were compared are read again
    for part in parts:
        part.air_levels.clear()
    return scan


def prepare_scans(
    paths: Sequence[Path],
    options: ScanOptions,
    *,
    model: Model | None = None,
    survey: Survey = "all",
    memory: str | None = None,
) -> AnyScan:
    """One finished scan, or the stack of several. The caller closes it."""
    if len(scans := scans_at(paths, options)) == 1:
        return prepare_scan(scans[0], options, model=model, survey=survey, memory=memory)
    if len(given := parse_heights(options.heights or "auto")) not in (0, len(scans)):
        raise LfbpError(f"--heights gives {len(given)} height(s) for {len(scans)} scans.")
    names, parts = _names(scans), []
    own = replace(
        options, heights=None, beam_hardening="0" if options.beam_hardening == "auto" else options.beam_hardening
    )
    with ExitStack() as opened:
        for name, path in zip(names, scans, strict=True):
            try:
                parts.append(prepare_scan(path, own, model=model, survey=survey, memory=memory))
            except LfbpError as error:
                raise type(error)(str(error) if path.name in str(error) else f"{name}: {error}") from error
            opened.callback(parts[-1].close)
        scan = _stacked(paths[0], parts, names, options)
        opened.pop_all()
    return scan
