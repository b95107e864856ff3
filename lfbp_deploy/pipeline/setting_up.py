"""From a scan's files to an `Acquisition`. Each stage gives a new one, and `completed` runs them in order."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Literal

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
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.options.forms import parse_bytes
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.blanks import blank_views
from lfbp_deploy.pipeline.correction import Correction, kinds_in_order
from lfbp_deploy.pipeline.corrections.beam_hardening import HARDENING_KEY
from lfbp_deploy.pipeline.corrections.paganin import with_recorded_paganin
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.geometry import (
    given_values,
    lists_views,
    resolve_geometry,
    with_axis,
    with_stated_transpose,
)
from lfbp_deploy.pipeline.neighbours import AngularOrder
from lfbp_deploy.pipeline.omitted import as_skip_ranges, as_transmissions, sample_frames, skipped_views
from lfbp_deploy.pipeline.reference_frames import ReferenceFrames
from lfbp_deploy.pipeline.rise import why_inverted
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


def fitted(scan: Acquisition, *, provisional: bool = False) -> Acquisition:
    """With each correction that it needs, fitted to the views as the earlier ones leave them.

    provisional: whatever is on `auto` has not been measured yet.
    """
    options, sampling = scan.options, scan.sampling
    by_angle = AngularOrder(scan.planned).views
    indices = by_angle[np.isin(by_angle, scan.present)] * sampling.every
    indices = indices[indices < scan.stored.shape[0]]
    frames = sample_frames(scan.frames.whole, indices.tolist(), math.prod(sampling.turned))
    axis = sampling.stored_column(float(np.median(axis_columns(scan.planned))))
    if provisional and options.center == "auto":
        axis = math.nan
    if provisional and options.beam_hardening == "auto":
        options = replace(options, beam_hardening="0")
    stated_hardening = given_values(options, scan.recipe).get(HARDENING_KEY)
    unit = "mm" if scan.in_mm else options.unit or scan.recorded.unit or "mm"
    corrections: list[Correction] = []
    remarks: list[str] = []
    reference_frames = ReferenceFrames(scan.stored, options, remarks)

    def source(index: int, region: Region) -> Array:
        return frames[index][region] if index in frames else scan.frames.from_whole(index, region)

    for kind in kinds_in_order():
        evidence = Evidence(
            geometry=scan.geometry,
            read=lambda view: scan.read([view], through=corrections)[0],
            remarks=remarks,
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
    return _with_remarks(scan, "corrections", remarks, corrections=tuple(corrections))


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


def _with_measured_axis(scan: Acquisition, memory: str | None) -> Acquisition:
    from lfbp_deploy.calibration.fitting import find_axis

    column, roll, findings = find_axis(scan.read_view, scan.geometry, parse_bytes(memory) if memory else math.inf)
    rolled = "" if roll is None else f", rolled by {roll:.2f} degrees"
    remarks = [f"The axis is at column {scan.sampling.stored_column(column):.2f}{rolled}.", *findings]
    return _with_remarks(scan, "axis", remarks, planned=with_axis(scan.planned, column, Origin.MEASURED, roll=roll))


def with_coverage_checked(scan: Acquisition) -> Acquisition:
    return _with_remarks(scan, "coverage", [why_insufficient(scan.geometry)])


def completed(
    scan: Acquisition, survey: Survey = "all", seen: Sequence[Float32] = (), memory: str | None = None
) -> Acquisition:
    """A `described` scan, with every view there, blank ones left out, and all measured that is on `auto`.

    seen: the `summaries` of its first views, if they are known. memory: the flag.
    """
    options = scan.options
    if scan.stored.gap:
        raise LfbpError(
            f"{scan.stored.gap} If that view is lost, list the angles of the others: --set angles=FILE."
        )
    check_views_match(scan.sampling.shape, scan.planned, scan.sampling, scan.model)
    scan = fitted(scan, provisional=True)
    affordable = survey == "all" or (survey == "small" and math.prod(scan.stored.shape) <= _SMALL_PIXELS)
    if affordable and not options.keep_blank_views:
        scan = _without_blanks(scan, seen)
    if survey != "none":
        scan = _with_remarks(scan, "rise", [why_inverted(scan.geometry, scan.read)])
    if options.center == "auto":
        scan = _with_measured_axis(scan, memory)
    if "auto" in (options.center, options.beam_hardening) or "blanks" in scan.remarks:
        scan = fitted(scan)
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
    """The finished scan at `path`, which the caller closes."""
    with ExitStack() as on_failure:
        stored = open_stored(path, options)
        on_failure.callback(stored.close)
        scan = described(path, stored, options, model=model, recipe=recipe, geometry=geometry)
        scan = completed(scan, survey, memory=memory)
        on_failure.pop_all()
    return scan
