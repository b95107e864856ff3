"""From a scan's files to an `Acquisition`. Each stage gives a new one, and `completed` runs them in order."""

import math
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan
from lfbp_core.fbp.sufficiency import why_insufficient
from lfbp_core.geometry.keys import Values
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.origins import Origin
from lfbp_core.model.drift import check_detector_fits
from lfbp_core.model.manifest import Model, recorded_reading
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import Finding, as_findings
from lfbp_core.support.threads import chunks
from lfbp_core.support.units import MILLIMETRES
from lfbp_core.truncation.detection import is_wider_than_view
from lfbp_deploy.calibration.parameters import with_axis
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.options.forms import parse_bytes
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.beside import with_files_beside
from lfbp_deploy.pipeline.blanks import blank_views
from lfbp_deploy.pipeline.correction import Correction, kinds_in_order
from lfbp_deploy.pipeline.corrections.beam_hardening import HARDENING_KEY, BeamHardening
from lfbp_deploy.pipeline.corrections.paganin import with_recorded_paganin
from lfbp_deploy.pipeline.corrections.stripes import Stripes
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.geometry import (
    given_values,
    lists_views,
    resolve_geometry,
    transposed,
    with_stated_transpose,
)
from lfbp_deploy.pipeline.geometry_check import checked, is_measurable
from lfbp_deploy.pipeline.neighbours import AngularOrder
from lfbp_deploy.pipeline.omitted import as_skip_ranges, as_transmissions, sample_frames, skipped_views
from lfbp_deploy.pipeline.reference_frames import ReferenceFrames
from lfbp_deploy.pipeline.sampling import choose_sampling
from lfbp_deploy.pipeline.scan_files import ScanFiles
from lfbp_deploy.pipeline.shape_check import check_views_match
from lfbp_deploy.pipeline.sinograms import in_view_order
from lfbp_deploy.pipeline.stored_frames import StoredFrames
from lfbp_deploy.pipeline.view import Region

Survey = Literal["all", "small", "none"]  # which scans are searched for blank views, at the cost of reading them
_SMALL_PIXELS = 2**28
_VIEWS_AT_ONCE = 64


def _with_remarks(scan: Acquisition, stage: str, remarks: Sequence[str | None], **changes: object) -> Acquisition:
    return replace(scan, remarks={**scan.remarks, stage: [*filter(None, remarks)]}, **changes)  # type: ignore[arg-type]


def _measures(options: ScanOptions) -> bool:
    return options.center == "auto" or not options.trust_geometry


def described(
    path: Path,
    stored: Scan,
    options: ScanOptions,
    *,
    model: Model | None = None,
    recipe: Values | None = None,
    geometry: Geometry | None = None,
) -> Acquisition:
    """What the files and the options state. Its views need not all be there, and it has no corrections yet.

    geometry: the planned one, where it has been worked out before.
    """
    if stored.read_view is None:
        raise LfbpError(f"{path} has no views in it or beside it. `lfbp inspect` shows what it states.")
    if options.heights:
        raise LfbpError(f"--heights goes with several stacked scans, but {path} is only one.")
    remarks = [*stored.assumptions, *as_findings(stored.doubts)]
    asked = options
    if geometry is None:
        options = with_files_beside(path, stored, options, remarks, has_geometry=bool(model or recipe))
    given = given_values(options, recipe)
    options = with_stated_transpose(options, given)
    options = with_recorded_paganin(options, recorded_reading(model))
    files = ScanFiles(path, stored, options)
    stored, sinograms = in_view_order(files.watched, options, remarks, model=model, recipe=recipe)
    sampling = choose_sampling(stored, options, model, remarks)
    skipped = skipped_views(options.skip, stored.shape[0], sampling.every)
    if model:
        check_detector_fits(sampling.shape[1:], model.geometry)
    planned = geometry
    overruled: dict[str, object] = {}
    if planned is None:
        planned, overruled = resolve_geometry(stored, options, sampling, remarks, model=model, recipe=recipe)
    check_views_match((planned.views, *sampling.shape[1:]), planned, sampling, model)
    if geometry or lists_views(given) or planned.origins.get("angles") is Origin.HINT:
        stored = replace(stored, gap="")  # each view has its own angle, so a lost one does no harm
    scan = Acquisition(
        path=path,
        files=files,
        stored=stored,
        frames=StoredFrames(stored, sampling.transpose),
        asked=asked,
        options=replace(
            options,
            sinograms=sinograms,
            transpose=sampling.transpose,
            crop=sampling.crop,
            bin=sampling.bin,
            every=sampling.every,
        ),
        sampling=sampling,
        model=model,
        recipe=recipe,
        planned=planned,
        present=np.setdiff1d(np.arange(planned.views), skipped),
        overruled=overruled,
        remarks={"reading": remarks},
    )
    return with_stated_center(scan)


def with_stated_center(scan: Acquisition) -> Acquisition:
    if scan.options.center in (None, "auto"):
        return scan
    column = scan.sampling.binned_column(float(scan.options.center or 0))
    return replace(scan, planned=with_axis(scan.planned, column, Origin.FLAG))


def fitted(scan: Acquisition, *, provisional: bool = False, only: Collection[str] | None = None) -> Acquisition:
    """With each correction that it needs, fitted to the views as the earlier ones leave them.

    provisional: the geometry has not been checked yet, so the corrections that rest on it wait.
    only: the names of those to fit anew, if the others are to stay.
    """
    options, sampling = scan.options, scan.sampling
    by_angle = AngularOrder(scan.planned).views
    indices = by_angle[np.isin(by_angle, scan.present)] * sampling.every
    indices = indices[indices < scan.stored.shape[0]]
    frames = sample_frames(scan.frames.whole, indices.tolist(), math.prod(sampling.turned))
    axis = sampling.stored_column(float(np.median(axis_columns(scan.planned))))
    if provisional and _measures(options) and options.center in (None, "auto"):
        axis = math.nan
    if provisional:
        hardening = "0" if options.beam_hardening == "auto" else options.beam_hardening
        options = replace(options, keep_rings=True, beam_hardening=hardening)
    stated_hardening = given_values(options, scan.recipe).get(HARDENING_KEY)
    unit = "mm" if scan.in_mm else options.unit or scan.recorded.unit or "mm"
    corrections: list[Correction] = []
    remarks = dict(scan.remarks)
    of_frames: list[str] = []
    reference_frames = ReferenceFrames(scan.stored, options, of_frames)

    def source(index: int, region: Region) -> Array:
        return frames[index][region] if index in frames else scan.frames.from_whole(index, region)

    for kind in kinds_in_order():
        if only is not None and kind.name not in only:
            corrections.extend([each for each in scan.corrections if type(each) is kind])
            continue
        remarks[kind.name] = []
        evidence = Evidence(
            geometry=scan.geometry,
            read=lambda view: scan.read([view], through=corrections)[0],
            remarks=remarks[kind.name],
            upstream=scan.chain(source, corrections),
            stored=scan.stored,
            frames=frames,
            reference_frames=reference_frames,
            earlier=tuple(corrections),
            options=options,
            sampling=sampling,
            axis=axis,
            recorded=scan.recorded,
            stated_hardening=stated_hardening and stated_hardening.content,
            millimetres=MILLIMETRES.get(unit, 1.0),
        )
        correction = kind.fit(evidence)
        if correction is not None:
            corrections.append(correction)
    remarks.setdefault("reference frames", of_frames)
    return replace(scan, corrections=tuple(corrections), remarks=remarks)


def resting_on_axis(scan: Acquisition) -> set[str]:
    """The names of the corrections that must be fitted anew when the axis moves."""
    names = {each.name for each in scan.corrections if each.needs.axis}
    return names | {BeamHardening.name} if scan.options.beam_hardening == "auto" else names


def _without_blanks(scan: Acquisition, seen: Sequence[Float32]) -> Acquisition:
    known = list(seen[: len(scan.present)])
    unseen = range(len(known), len(scan.present))
    with progress("Checking views", len(scan.present), len(known)) as advance:
        for run in chunks(len(unseen), _VIEWS_AT_ONCE):
            known += scan.summaries(unseen[run])
            advance(len(unseen[run]))
    summaries = np.stack(known)
    intensity = scan.input_kind != "attenuation"
    if scan.input_kind == "inverted":
        summaries = np.iinfo(scan.frames.dtype).max - summaries
    if intensity:
        summaries = as_transmissions(summaries, scan.corrections, scan.sampling.region)
    blank = blank_views(
        summaries, AngularOrder(scan.geometry).views, intensity=intensity, own_air=scan.measures_air
    )
    if blank.all() or not blank.any():
        return scan
    named = as_skip_ranges((scan.present[blank] * scan.sampling.every).tolist(), scan.sampling.every)
    text = (
        f"{blank.sum()} view(s) are blank or lack the beam, and are left out: {named[:200]}. "
        "--keep-blank-views keeps them."
    )
    return _with_remarks(scan, "blanks", [Finding("blank-views", text)], present=scan.present[~blank])


def other_readings(scan: Acquisition) -> Iterator[tuple[str, Acquisition]]:
    """The scan with --transpose or with --sinograms the other way, where its geometry allows that."""
    for option in () if scan.model or scan.sampling.crop else ("transpose", "sinograms"):
        flipped: dict[str, Any] = {option: not getattr(scan.options, option)}
        options = replace(scan.options, **flipped)
        with suppress(LfbpError):
            has_views = option == "transpose" and scan.files.scan.shape[1] > 1
            geometry = transposed(scan.planned) if has_views else None
            other = described(scan.path, scan.files.scan, options, recipe=scan.recipe, geometry=geometry)
            check_views_match(other.sampling.shape, other.planned, other.sampling, None)
            if has_views:
                other = replace(other, present=scan.present, remarks=scan.remarks)
            if is_measurable(other.geometry):
                yield option, fitted(replace(other, asked=scan.asked), provisional=True)


def with_coverage_checked(scan: Acquisition) -> Acquisition:
    return _with_remarks(scan, "coverage", [why_insufficient(scan.geometry)])


def surveyed(scan: Acquisition, survey: Survey = "all", seen: Sequence[Float32] = ()) -> Acquisition:
    """A `described` scan, with every view there, blank ones left out, and provisional corrections.

    seen: the `summaries` of its first views, if they are known.
    """
    if scan.stored.gap:
        raise LfbpError(
            f"{scan.stored.gap} If that view is lost, list the angles of the others: --set angles=FILE."
        )
    check_views_match(scan.sampling.shape, scan.planned, scan.sampling, scan.model)
    scan = fitted(scan, provisional=True)
    affordable = survey == "all" or (survey == "small" and math.prod(scan.stored.shape) <= _SMALL_PIXELS)
    return _without_blanks(scan, seen) if affordable and not scan.options.keep_blank_views else scan


def completed(scan: Acquisition, memory: str | None = None) -> Acquisition:
    """A `surveyed` scan, with its geometry checked and its final corrections. memory: the flag."""
    if _measures(scan.options):
        scan = checked(scan, other_readings, parse_bytes(memory) if memory else math.inf)
    scan = fitted(scan, only=None if "blanks" in scan.remarks else resting_on_axis(scan) | {Stripes.name})
    if is_wider_than_view(scan.geometry, scan.read):
        text = (
            "The part is wider than the view. Its grey values are then only relative, and uneven towards the rim."
        )
        scan = _with_remarks(scan, "width", [text])
    return with_coverage_checked(scan)


def open_acquisition(
    path: Path,
    options: ScanOptions,
    *,
    model: Model | None = None,
    recipe: Values | None = None,
    geometry: Geometry | None = None,
    survey: Survey = "all",
    memory: str | None = None,
) -> Acquisition:
    """The finished scan at `path`, which the caller closes. A `geometry` has been checked before."""
    options = replace(options, trust_geometry=True) if geometry else options
    with ExitStack() as on_failure:
        stored = open_stored(path, options)
        on_failure.callback(stored.close)
        scan = described(path, stored, options, model=model, recipe=recipe, geometry=geometry)
        scan = completed(surveyed(scan, survey), memory)
        on_failure.pop_all()
    return scan
