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
from lfbp_core.geometry.vectors import axial_travel_of, pitch_at_origin
from lfbp_core.model.manifest import Model
from lfbp_core.support.errors import dimensions
from lfbp_core.support.messages import Finding
from lfbp_core.truncation.silhouette import Silhouette
from lfbp_deploy.formats.readers.headers import only_one_part
from lfbp_deploy.formats.readers.multi_scans import parts_in
from lfbp_deploy.options.forms import parse_heights
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.corrections.beam_hardening import BeamHardening, as_option
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.setting_up import Survey, fitted, open_acquisition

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


def _check_alike(parts: Sequence[Acquisition], names: Sequence[str]) -> None:
    first = parts[0].geometry
    for name, geometry in zip(names, (part.geometry for part in parts), strict=True):
        orbit = trace_orbit(geometry)
        if geometry.detector_shape[0] == 1 or axial_travel_of(geometry) or not orbit.ordinary or orbit.misses_wedge:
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


def _merged_remarks(parts: Sequence[Acquisition], names: Sequence[str]) -> list[str]:
    """What holds for all parts is said once, and the rest under each part's name."""
    stated = max(part.stored.parts for part in parts)
    common = set.intersection(*(set(part.all_remarks) for part in parts))
    remarks = []
    for name, part in zip(names, parts, strict=True):
        for remark in part.all_remarks:
            if remark == only_one_part(part.stored.parts) or remark in remarks:
                continue
            text = remark if remark in common else f"{name}: {remark}"
            remarks.append(Finding(remark.code, text) if isinstance(remark, Finding) else text)
    if stated > len(parts):
        text = f"The headers speak of {stated} scans along the part, of which only {len(parts)} are here."
        remarks.append(Finding("missing-parts", text))
    return remarks


def _with_one_hardening(
    parts: Sequence[Acquisition], names: Sequence[str], remarks: list[str]
) -> list[Acquisition]:
    """It is fitted on the scan with the most matter. Each one's own would leave steps in the grey."""
    from lfbp_deploy.calibration.hardening import find_hardening

    matter = [np.square(part.read(Silhouette.views_read(part.geometry.views))).mean() for part in parts]
    number = int(np.argmax(matter))
    found, sentence = find_hardening(parts[number].read_view, parts[number].geometry)
    remarks.append(f"{sentence} That was fitted on {names[number]}, and holds for all scans.")
    option = as_option(found or 0.0)
    return [
        fitted(replace(part, options=replace(part.options, beam_hardening=option)), only={BeamHardening.name})
        for part in parts
    ]


def _stacked(
    path: Path, parts: Sequence[Acquisition], names: Sequence[str], options: ScanOptions, memory: str | None
) -> PreparedScan:
    _check_alike(parts, names)
    remarks = _merged_remarks(parts, names)
    if options.beam_hardening == "auto":
        parts = _with_one_hardening(parts, names, remarks)
    from lfbp_deploy.pipeline.placing import poses_of

    scan = PreparedScan(path, parts, options, remarks, poses_of(parts, names, options, memory, remarks))
    travel = axial_travel_of(scan.geometry)
    if travel is None or len(travel.parts) != len(parts):
        raise LfbpError("Two of the scans lie at about the same height, so they cannot be stacked. Leave one out.")
    gap = why_insufficient(scan.geometry)
    return replace(scan, remarks=[*remarks, gap]) if gap and gap not in remarks else scan


def prepare_scan(
    paths: Sequence[Path],
    options: ScanOptions,
    *,
    model: Model | None = None,
    survey: Survey = "all",
    memory: str | None = None,
) -> PreparedScan:
    """One finished scan, or the stack of several. The caller closes it."""
    scans = scans_at(paths, options)
    if len(scans) == 1:
        return PreparedScan.of(
            open_acquisition(scans[0], options, model=model, survey=survey, memory=memory), options
        )
    given = parse_heights(options.heights or "auto")
    if len(given) not in (0, len(scans)):
        raise LfbpError(f"--heights gives {len(given)} height(s) for {len(scans)} scans.")
    names = _names(scans)
    hardening = "0" if options.beam_hardening == "auto" else options.beam_hardening
    own = replace(options, heights=None, beam_hardening=hardening)
    parts = []
    with ExitStack() as on_failure:
        for name, path in zip(names, scans, strict=True):
            try:
                parts.append(open_acquisition(path, own, model=model, survey=survey, memory=memory))
            except LfbpError as error:
                raise type(error)(str(error) if path.name in str(error) else f"{name}: {error}") from error
            on_failure.callback(parts[-1].close)
        scan = _stacked(paths[0], parts, names, options, memory)
        on_failure.pop_all()
    return scan
