"""All that `lfbp calibrate` does."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import change_geometry, describe
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import axial_travel_of, pitch_at_origin
from lfbp_core.support.arrays import Float32, Float64
from lfbp_core.support.messages import Finding, log, tell
from lfbp_core.support.outputs import check_target
from lfbp_core.support.staging import staged
from lfbp_core.support.threads import chunks
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_core.truncation.silhouette import shaded_sides
from lfbp_deploy.calibration.fitting import Fit, check_found, fit_scan, keys_to_fit
from lfbp_deploy.calibration.hardening import find_hardening
from lfbp_deploy.calibration.orbits import reversed_angles, stated_arc, stated_value, with_arc_scaled, with_values
from lfbp_deploy.calibration.results import CENTER, ROLL, Calibration
from lfbp_deploy.calibration.sample import CoarseScan, coarsened, reduced
from lfbp_deploy.calibration.shifts import binning_for_shifts, find_shifts, shifted
from lfbp_deploy.formats.readers.moving import with_shifts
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
from lfbp_deploy.pipeline.corrections.beam_hardening import as_keys
from lfbp_deploy.pipeline.geometry import resolve_geometry
from lfbp_deploy.pipeline.setting_up import open_acquisition

_UNITS = {CENTER: " pixels", ROLL: " degrees", "tilt": " degrees"}


def _fit(scan: Acquisition) -> Fit:
    return fit_scan(scan.read_view, scan.geometry, keys_to_fit(scan.geometry))


def _corrected(geometry: Geometry, calibration: Calibration, first_column: int = 0) -> Geometry:
    """The geometry with the measured values. Those that the scan does not show stay as they were stated."""
    known = {key: each.value for key, each in calibration.estimates.items() if math.isfinite(each.uncertainty)}
    values = {key: round(value + first_column * (key == CENTER), 3) for key, value in known.items()}
    if calibration.arc_factor:
        geometry = with_arc_scaled(geometry, calibration.arc_factor.value)
    if calibration.reverse and "angles" in geometry.description:
        geometry = change_geometry(geometry, {"angles": reversed_angles(geometry.description["angles"])})
    return with_values(geometry, values)


def _shifts_of(scan: Acquisition, geometry: Geometry) -> Float64:
    factor = binning_for_shifts(geometry)
    views = [reduced(scan.read(range(scan.geometry.views)[run]), factor) for run in chunks(scan.geometry.views, 8)]
    return find_shifts(np.concatenate(views), coarsened(geometry, factor)) * factor


def _slice(sample: CoarseScan, geometry: Geometry, height: float | None) -> Float32:
    geometry = coarsened(geometry.select_views(sample.views), sample.factor)
    side = geometry.detector_shape[1]
    size = float(np.median(pitch_at_origin(geometry)[:, 1]))
    level = geometry.volume.center[0] if height is None else height
    geometry = geometry.with_volume(VolumeGrid((1, side, side), (size,) * 3, (level, 0, 0)))
    return windowed_fbp(geometry, classical_weights(geometry), "hann", cutoff=1.0, backend="cpu").run(sample.small)[
        0
    ]


def _sentences(calibration: Calibration, stated: Geometry, found: Geometry) -> list[str]:
    lines = []
    for key, estimate in calibration.estimates.items():
        before = stated_value(stated, key)
        unit = _UNITS.get(key, "")
        lines.append(
            f"{key}: {stated_value(found, key):g} +- {estimate.uncertainty:.2g}{unit}, in place of {before:g}."
            if math.isfinite(estimate.uncertainty)
            else f"{key}: the scan does not show it, so it stays at {before:g}."
        )
    if ROLL not in calibration.estimates:
        why = "vectors hold their own" if stated.description["kind"] == "vectors" else "too few rows cannot show it"
        lines.append(f"{ROLL}: not measured, since {why}.")
    if factor := calibration.arc_factor:
        arcs = abs(stated_arc(found)), abs(stated_arc(stated))
        lines.append(f"Arc: {arcs[0]:g} +- {arcs[1] * factor.uncertainty:.2g} degrees, in place of {arcs[1]:g}.")
    direction = {
        None: "the scan does not show it, so it stays as stated. The wrong one may give a mirror image",
        False: "as stated",
        True: "the opposite of the stated one"
        + ("" if "angles" in stated.description else ", but vectors cannot be reversed"),
    }
    return [*lines, f"Direction of rotation: {direction[calibration.reverse]}."]


def calibrate_files(
    path: Path, output: Path, reading: ScanOptions, *, shifts: bool, overwrite: bool
) -> dict[str, Any]:
    """Writes the geometry of the scan as it is stored, whatever `--crop`, `--bin` and `--every` say."""
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise LfbpError(f"The geometry is YAML, so {output} should end in .yaml.")
    check_target(output, overwrite, inputs=[path, *reading.paths()])
    reading = replace(reading, bin=1, every=1, center=None if reading.center == "auto" else reading.center)
    if fits_hardening := reading.beam_hardening == "auto":  # it needs the right geometry, so it comes last
        reading = replace(reading, beam_hardening="0")
    with ExitStack() as opened:
        scan = opened.enter_context(closing(open_acquisition(path, reading, survey="small")))
        check_target(output, overwrite, inputs=scan.inputs)
        if shifts and axial_travel_of(scan.geometry):
            raise LfbpError("--shifts cannot handle a helical or a stacked scan.")
        sample, calibration, as_sampled = _fit(scan)
        before = _slice(sample, as_sampled(scan.geometry), calibration.height)
        if calibration.horizontal and reading.transpose is None and not reading.crop:
            scan = opened.enter_context(closing(open_acquisition(path, _transposed(reading, scan), survey="small")))
            sample, calibration, as_sampled = _fit(scan)
        tell(scan.all_remarks)
        check_found(calibration)
        if calibration.horizontal:
            text = "The views fit better with rows and columns swapped. Check --transpose."
            calibration.doubts.append(Finding("fits-transposed", text))
        whole = replace(scan.sampling, crop=None)
        stated = resolve_geometry(scan.stored, scan.options, whole, []).geometry
        found = _corrected(stated, calibration, scan.sampling.kept[1].start)
        used = _corrected(scan.geometry, calibration)
        keys = dict(found.description)
        lines = _sentences(calibration, stated, found)
        if shifts and trace_orbit(used).ordinary and all(shaded_sides(sample.small)):
            text = "The object is wider than the view, so its shifts may be far off. Check the preview."
            calibration.doubts.append(Finding("uncertain-shifts", text))
        if shifts:
            moves = np.zeros((found.views, 2))
            moves[scan.present] = _shifts_of(scan, used)
            used = shifted(used, moves[scan.present])
            keys = with_shifts(keys, moves[:, 1], moves[:, 0], source_too=False) | {
                "volume": describe(found)["volume"]
            }
            rows, columns = np.sqrt(np.mean(moves**2, axis=0))
            lines.append(f"Single views are shifted by {columns:.2f} columns and {rows:.2f} rows, as an RMS.")
        hardening = scan.hardening
        if fits_hardening:
            curve, sentence = find_hardening(scan.read_view, used)
            hardening = curve or 0.0
            lines.append(sentence)
    keys["detector"] = {key: value for key, value in keys["detector"].items() if key != "beam_hardening"}
    if hardening:
        keys["detector"]["beam_hardening"] = as_keys(hardening)
    keys["detector"] = {**keys["detector"], "transpose": True} if scan.sampling.transpose else keys["detector"]
    lines.append(f"Axis: {'horizontal, so the views are transposed' if scan.sampling.transpose else 'upright'}.")
    panels = [("before", before, 1.0), ("after", _slice(sample, as_sampled(used), calibration.height), 1.0)]
    is_taken = has_foreign_preview(output)
    with staged(output, overwrite, sidecars=[] if is_taken else [PREVIEW]) as partial:
        comments = "".join(f"# {line}\n" for line in ("Measured by lfbp calibrate.", *lines, *calibration.doubts))
        partial.write_text(comments + dump_yaml(keys), encoding="utf-8")
        save_png(contact_sheet(panels, 2), preview_of(partial))
    if is_taken:
        report_foreign_preview(output)
    for line in lines:
        log.info("%s", line)
    tell(calibration.doubts)
    log.info("Wrote %s.", output)
    values = {
        key: (stated_value(found, key), each.uncertainty) if math.isfinite(each.uncertainty) else None
        for key, each in calibration.estimates.items()
    }
    if factor := calibration.arc_factor:
        values["arc"] = abs(stated_arc(found)), abs(stated_arc(stated)) * factor.uncertainty
    return values


def _transposed(reading: ScanOptions, scan: Acquisition) -> ScanOptions:
    """The stated values for a detector that turns out to be transposed. Its centre and roll no longer apply."""
    detector = scan.geometry.description["detector"]
    middle = [(side - 1) / 2 for side in scan.geometry.detector_shape[::-1]]
    turned = {key: detector[key][::-1] for key in ("shape", "pixel_size") if key in detector}
    turned |= {key: value for key, value in (("center", middle), ("roll", 0)) if key in detector}
    settings = (*reading.set, *(f"detector.{key}={value}" for key, value in turned.items()))
    return replace(reading, transpose=not scan.sampling.transpose, center=None, set=settings)
