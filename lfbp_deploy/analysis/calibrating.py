"""All that `lfbp calibrate` does."""

import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.selecting import views_needed
from lfbp_core.geometry.specs import GEOMETRIES
from lfbp_core.geometry.vectors import axial_travel_of, pitch_at_origin
from lfbp_core.support.arrays import Float32, Float64, ceil_div
from lfbp_core.support.messages import Finding, log, tell
from lfbp_core.support.outputs import check_target
from lfbp_core.support.staging import staged
from lfbp_core.support.threads import chunks
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_core.truncation.silhouette import Silhouette, shaded_sides
from lfbp_deploy.calibration.coarse import coarsened, reduced, sampled_views
from lfbp_deploy.calibration.fitting import CLEARLY
from lfbp_deploy.calibration.hardening import find_hardening
from lfbp_deploy.calibration.parameters import ARC, CENTER, DIRECTION, LEAN, ROLL, SLANT, Parameters, Point
from lfbp_deploy.calibration.shifts import binning_for_shifts, find_shifts, shifted
from lfbp_deploy.formats.readers.moving import with_shifts
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.formats.writers.pictures import (
    PREVIEW,
    contact_sheet,
    has_foreign_preview,
    preview_of,
    report_foreign_preview,
    save_png,
)
from lfbp_deploy.methods.classical import windowed_fbp
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.changes import with_changes
from lfbp_deploy.pipeline.corrections.beam_hardening import as_keys
from lfbp_deploy.pipeline.geometry import resolve_geometry
from lfbp_deploy.pipeline.geometry_check import (
    Measured,
    best_reading,
    check_axis_found,
    check_explained,
    doubts_of,
    is_measurable,
    unsettled,
)
from lfbp_deploy.pipeline.setting_up import described, fitted, other_readings, surveyed

_UNITS = {CENTER: " pixels", ARC: " degrees", "tilt": " degrees"} | dict.fromkeys((ROLL, SLANT, LEAN), " degrees")
_WORSE = 2.0  # deviations; shifts that spoil the match of opposite views come from streaks
_PREVIEW_SIDE, _PREVIEW_HEIGHTS = 512, 9


def _shifts_of(scan: Acquisition, geometry: Geometry) -> Float64:
    factor = binning_for_shifts(geometry)
    views = [reduced(scan.read(range(scan.geometry.views)[run]), factor) for run in chunks(scan.geometry.views, 8)]
    return find_shifts(np.concatenate(views), coarsened(geometry, factor)) * factor


def _slices(scan: Acquisition, before: Geometry, after: Geometry) -> list[Float32]:
    """One slice with each geometry. In a plate, it is the one with the most detail."""
    factor = ceil_div(max(after.detector_shape), _PREVIEW_SIDE)
    whole = after.volume
    size = float(np.median(pitch_at_origin(after)[:, 1])) * factor
    side = max(1, after.detector_shape[1] // factor)
    depth = 1 if trace_orbit(after).in_plane else min(whole.shape[0], _PREVIEW_HEIGHTS)
    thickness = size if depth == 1 else whole.shape[0] * whole.voxel_size[0] / depth
    grid = VolumeGrid((depth, side, side), (thickness, size, size), (whole.center[0], 0, 0))
    chosen = views_needed(after.with_volume(grid))
    chosen = chosen[sampled_views(after.select_views(chosen))]
    views = np.concatenate([reduced(scan.read(chosen[run]), factor) for run in chunks(len(chosen), 8)])
    volumes = []
    for geometry in (before, after):
        coarse = coarsened(geometry.select_views(chosen), factor).with_volume(grid)
        volumes.append(
            windowed_fbp(coarse, classical_weights(coarse), "hann", cutoff=1.0, backend="cpu").run(views)
        )
    level = np.square(np.diff(volumes[1])).sum(axis=(1, 2)).argmax()
    return [volume[level] for volume in volumes]


def _sentences(measured: Measured, stated: Point, found: Point) -> list[str]:
    lines = []
    for name, deviation in _deviations(measured, stated, found).items():
        lines.append(
            f"{name}: the scan does not show it, so it stays at {stated[name]:g}."
            if deviation is None
            else f"{name}: {found[name]:g} +- {deviation:.2g}{_UNITS.get(name, '')}, "
            + ("as stated." if found[name] == stated[name] else f"in place of {stated[name]:g}.")
        )
    if ROLL not in stated:
        is_table = measured.scan.planned.description["kind"] == "vectors"
        reason = "vectors hold their own" if is_table else "too few rows cannot show it"
        lines.append(f"{ROLL}: not measured, since {reason}.")
    point = measured.found.point
    direction = "the scan does not show it, so it stays as stated. The wrong one may give a mirror image"
    if DIRECTION in point and measured.search.fit.lead(point, point | {DIRECTION: -point[DIRECTION]}) > CLEARLY:
        direction = "as stated" if point[DIRECTION] > 0 else "the opposite of the stated one"
    return [*lines, f"Direction of rotation: {direction}."]


def _deviations(measured: Measured, stated: Point, found: Point) -> dict[str, float | None]:
    """Of the parameters that are worth telling. None for one that the scan does not show."""
    own = GEOMETRIES.find(measured.parameters.geometry.description.get("kind", "vectors")).calibrated
    names = [name for name in measured.parameters.continuous if name in stated]
    told = [name for name in names if name in (CENTER, ROLL, *own) or found[name] != stated[name]]
    deviations = measured.found.deviations
    if found.get(ARC) != stated.get(ARC):  # half a turn shows only that its ends meet, to about a step
        deviations = {ARC: found[ARC] / measured.scan.planned.views} | deviations
    return {name: deviations.get(name) for name in told}


def _write(output: Path, keys: dict[str, Any], lines: list[str], images: list[Float32], overwrite: bool) -> None:
    is_taken = has_foreign_preview(output)
    with staged(output, overwrite, sidecars=[] if is_taken else [PREVIEW]) as partial:
        comments = "".join(f"# {line}\n" for line in ("Measured by lfbp calibrate.", *lines))
        partial.write_text(comments + dump_yaml(keys), encoding="utf-8")
        save_png(contact_sheet([("before", images[0], 1.0), ("after", images[1], 1.0)], 2), preview_of(partial))
    if is_taken:
        report_foreign_preview(output)


def calibrate_files(
    path: Path, output: Path, reading: ScanOptions, *, shifts: bool, overwrite: bool
) -> dict[str, tuple[float, float] | None]:
    """Writes the geometry of the scan as it is stored, whatever `--crop`, `--bin` and `--every` say."""
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise LfbpError(f"The geometry is YAML, so {output} should end in .yaml.")
    check_target(output, overwrite, inputs=[path, *reading.paths()])
    reading = replace(reading, bin=1, every=1, trust_geometry=False)
    with closing(open_stored(path, reading)) as stored:
        scan = described(path, stored, reading)
        check_target(output, overwrite, inputs=scan.inputs)
        if shifts and axial_travel_of(scan.geometry):
            raise LfbpError("--shifts cannot handle a helical or a stacked scan.")
        if not is_measurable(scan.geometry):
            raise LfbpError("The scan is too small to show its axis.")
        measured, option = best_reading(surveyed(scan, "small"), other_readings, math.inf, always_axis=True)
        if not shifts:  # which may be just what keeps opposite views apart
            check_explained(measured)
            check_axis_found(measured)
        scan = measured.scan
        point = measured.found.point
        stated = scan.planned
        if scan.sampling.crop:
            stated = resolve_geometry(scan.stored, scan.options, replace(scan.sampling, crop=None), []).geometry
        found = with_changes(stated, measured.changes(point))
        before = scan.geometry
        scan = fitted(replace(scan, planned=measured.parameters.geometry_at(point)), provisional=True)
        tell(unsettled(scan.all_remarks, measured))
        used = scan.geometry
        keys = dict(found.description)
        values = Parameters(stated).stated, Parameters(found).stated
        lines = _sentences(measured, *values)
        doubts = [] if shifts else list(doubts_of(measured))
        if shifts:
            if trace_orbit(used).ordinary and all(shaded_sides(scan.read(Silhouette.views_read(used.views)))):
                text = "The object is wider than the view, so its shifts may be far off. Check the preview."
                doubts.append(Finding("uncertain-shifts", text))
            moves = np.zeros((found.views, 2))
            moves[scan.present] = _shifts_of(scan, used)
            if (
                measured.search.fit.lead_of_vectors(scan.planned.vectors, shifted(scan.planned, moves).vectors)
                > _WORSE
            ):
                moves *= 0
            used = shifted(used, moves[scan.present])
            keys = with_shifts(keys, moves[:, 1], moves[:, 0], source_too=False)
            keys["volume"] = describe(found)["volume"]
            rows, columns = np.sqrt(np.mean(moves**2, axis=0))
            lines.append(f"Single views are shifted by {columns:.2f} columns and {rows:.2f} rows, as an RMS.")
        hardening = scan.hardening
        if reading.beam_hardening == "auto":  # it needs the right geometry, so it comes last
            curve, sentence = find_hardening(scan.read_view, used)
            hardening = curve or 0.0
            lines.append(sentence)
        images = _slices(scan, before, used)
    keys["detector"] = {
        key: value for key, value in keys["detector"].items() if key not in ("beam_hardening", "transpose")
    }
    if hardening:
        keys["detector"]["beam_hardening"] = as_keys(hardening)
    if scan.sampling.transpose:
        keys["detector"]["transpose"] = True
    lines.append(f"Axis: {'horizontal, so the views are transposed' if scan.sampling.transpose else 'upright'}.")
    if option == "sinograms":
        lines.append(f"The scan is read with {'--sinograms' if scan.options.sinograms else '--no-sinograms'}.")
    _write(output, keys, [*lines, *doubts], images, overwrite)
    tell([*lines, *doubts])
    log.info("Wrote %s.", output)
    deviations = _deviations(measured, *values)
    return {
        name: None if deviation is None else (values[1][name], deviation) for name, deviation in deviations.items()
    }
