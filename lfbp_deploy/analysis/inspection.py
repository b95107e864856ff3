"""What lfbp understands of a scan, a header, a geometry file or a model."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan, load_geometry
from lfbp_core.fbp.sufficiency import complete_heights
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.formats.finding import find_reader
from lfbp_core.geometry.building import build_geometry, describe
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.keys import rank
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.loading import values_in
from lfbp_core.model.manifest import MANIFEST, Model, read_model
from lfbp_core.model.stored import RUN_FILE
from lfbp_core.support.leftovers import finish_replacing
from lfbp_core.support.messages import Finding, as_findings, findings_among
from lfbp_core.support.yaml_files import abridged, dump_yaml
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.formats.volumes.sidecar import sidecar_of
from lfbp_deploy.formats.volumes.stored import is_volume, provenance_of
from lfbp_deploy.formats.writers.destination import length_unit
from lfbp_deploy.options.command_line import arguments_for, as_typed
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.beside import with_files_beside
from lfbp_deploy.pipeline.geometry import parse_settings, resolve_geometry
from lfbp_deploy.pipeline.prepared import joined_fingerprint
from lfbp_deploy.pipeline.sampling import choose_sampling
from lfbp_deploy.pipeline.scan_files import ScanFiles
from lfbp_deploy.pipeline.setting_up import completed, described, surveyed
from lfbp_deploy.pipeline.stacking import prepare_scan, scans_at

Facts = tuple[dict[str, Any], Geometry | None]


def _of_travel(geometry: Geometry) -> dict[str, Any]:
    found: dict[str, Any] = {"helical_rise": round(helix.rise, 6)} if (helix := helix_of(geometry)) else {}
    if (travel := axial_travel_of(geometry)) and travel.parts:
        found["stacked_heights"] = [round(float(np.median(travel.levels[part])), 6) for part in travel.parts]
    elif travel:
        found |= {f"helical_{name}": round(getattr(travel, name), 6) for name in ("turns", "feed", "pitch")}
    if heights := complete_heights(geometry):
        found["complete_heights"] = [round(each, 6) for each in heights]
    return found


def _of_geometry(geometry: Geometry) -> dict[str, Any]:
    weights = classical_weights(geometry)
    redundancy = (
        "offset detector" if any(weights.margins) else "short scan" if weights.redundancy.varies else "uniform"
    )
    return {
        "geometry": describe(geometry),
        "origins": {key: origin.value for key, origin in geometry.origins.items()},
        "magnification": round(float(np.median(geometry.magnification)), 6),
        "angular_coverage": round(float(np.rad2deg(weights.orbit.coverage)), 3),
        "redundancy_weights": redundancy,
        **_of_travel(geometry),
    }


def _of_remarks(remarks: Sequence[str]) -> dict[str, list[str]]:
    findings = findings_among(remarks)
    codes = [finding.code for finding in findings]
    return {"assumptions": [*map(str, remarks)], "warnings": [*map(str, findings)], "warning_codes": codes}


def _of_files(files: Sequence[ScanFiles]) -> dict[str, str]:
    return {
        "scan_fingerprint": joined_fingerprint([each.fingerprint() for each in files]),
        "sampled_fingerprint": joined_fingerprint([each.sampled_fingerprint() for each in files]),
    }


def _of_model(path: Path) -> Facts:
    model = read_model(path)
    keys = model.manifest.model_dump(
        mode="json", include={"format_version", "reading", "steps", "recipe", "versions", "validation", "files"}
    )
    found = {"type": "model", "fingerprint": model.fingerprint, "passes": model.passes}
    return {**found, **_of_geometry(model.geometry), **keys}, model.geometry


def _of_scan(path: Path, scan: Scan, options: ScanOptions, model: Model | None, fingerprint: bool) -> Facts:
    reader = find_reader(path)
    found: dict[str, Any] = {
        "type": "scan" if scan.read_view else "header",
        "reader": "raw" if options.raw else reader and reader.name,
        "shape": list(scan.shape),
        "flat": scan.flat is not None,
        "dark": scan.dark is not None,
        "air_level": scan.air_level,
    }
    remarks = [*scan.assumptions, *as_findings(scan.doubts)]
    if scan.gap:
        remarks.append(Finding("lost-view", scan.gap))
    geometry = None
    given = options
    options = with_files_beside(path, scan, options, remarks, has_geometry=bool(model))
    found |= {"flat": found["flat"] or bool(options.flat), "dark": found["dark"] or bool(options.dark)}
    stated = bool(scan.geometry or options.geometry or options.set or model)
    if stated:
        sampling = choose_sampling(scan, options, model, remarks)
        geometry = resolve_geometry(scan, options, sampling, remarks, model=model).geometry
    else:
        remarks.append(
            "The scan does not state its geometry. Give --geometry FILE or --model MODEL to reconstruct it."
        )
    if scan.read_view:
        found["dtype"] = str(scan.read_view(0).dtype)
    if scan.read_view and fingerprint:
        found |= _of_files([ScanFiles(path, scan, options)])
    if scan.read_view and stated:
        try:
            acquisition = completed(surveyed(described(path, scan, given.as_given(), model=model), "small"))
            geometry, remarks = acquisition.geometry, acquisition.all_remarks
            found["length_unit"] = "mm" if acquisition.in_mm else given.unit or length_unit(geometry)
            found["input"] = "attenuation" if acquisition.input_kind == "attenuation" else "intensity"
        except LfbpError as error:  # the rest is still worth showing
            found["problem"] = str(error)
    return {
        **found,
        **(_of_geometry(geometry) if geometry else {"geometry": None}),
        **_of_remarks(remarks),
    }, geometry


def _of_stack(paths: Sequence[Path], options: ScanOptions, model: Model | None, fingerprint: bool) -> Facts:
    with closing(prepare_scan(paths, options.as_given(), model=model, survey="small")) as scan:
        found = {"type": "stacked scans", "scans": scan.provenance()["stacked_scans"]}
        found["shape"] = list(scan.geometry.projection_shape)
        if fingerprint:
            found |= _of_files([part.files for part in scan.parts])
        return {**found, **_of_geometry(scan.geometry), **_of_remarks(scan.remarks)}, scan.geometry


def _of_volume(path: Path, provenance: dict[str, Any]) -> Facts:
    """The keys that trace a volume come first."""
    first = ("warnings", "scan", "scan_fingerprint", "model_fingerprint", "settings", "grey_mapping")
    found = {"type": "volume", **{key: provenance[key] for key in first if key in provenance}, **provenance}
    found["assumptions"] = [note for note in found.pop("notes", ()) if note not in found.get("warnings", ())]
    if "settings" in found:
        scans = [each["scan"] for each in found.get("stacked_scans", [found])]
        again = {"settings": str(path), "output": str(path.with_name(f"again-{path.name}"))}
        found["command"] = as_typed(arguments_for("reconstruct", scans, again))
    try:
        return found, load_geometry(found["geometry"])
    except (LfbpError, KeyError):  # its plugin may be missing here
        return found, None


def examine(paths: Sequence[Path], options: ScanOptions, model: Path | None, *, fingerprint: bool) -> Facts:
    finish_replacing(paths[0].resolve().parent)
    if len(paths) == 1 and not options.raw and is_volume(paths[0]):
        if provenance := provenance_of(paths[0]):
            return _of_volume(paths[0], provenance)
        if find_reader(paths[0]) is None:
            raise LfbpError(f"{paths[0]} has no provenance. It belongs in {sidecar_of(paths[0]).name} beside it.")
    if len(scans_at(paths, options)) > 1:
        return _of_stack(paths, options, read_model(model) if model else None, fingerprint)
    path = paths[0]
    if (path / MANIFEST).is_file() or (path / RUN_FILE).is_file() or path.name.lower() == MANIFEST:
        return _of_model(path)
    if path.suffix.lower() in (".yaml", ".yml"):
        geometry = build_geometry(rank(values_in(path), parse_settings(options.set)), str(path), path.parent)
        return {"type": "geometry", **_of_geometry(geometry)}, geometry
    with closing(open_stored(path, options)) as scan:
        return _of_scan(path, scan, options, read_model(model) if model else None, fingerprint)


def as_text(found: dict[str, Any]) -> str:
    """Warnings come last, where the eye rests."""
    apart = (
        "origins",
        "assumptions",
        "warnings",
        "warning_codes",
        "command",
        "reading" if "settings" in found else "",
    )
    lines = [dump_yaml(abridged({key: value for key, value in found.items() if key not in apart})).rstrip()]
    if origins := found.get("origins"):
        lines += ["origins:", *(f"  {key}: {origin}" for key, origin in origins.items())]
    lines += [f"command: {found['command']}"] if "command" in found else []
    warnings = found.get("warnings", [])
    notes = [note for note in found.get("assumptions", ()) if note not in warnings]
    codes = found.get("warning_codes")
    if codes:
        warnings = [f"{text} [{code}]" for text, code in zip(warnings, codes, strict=False)]
    for title, sentences in (("assumptions", notes), ("warnings", warnings)):
        lines += [f"{title}:", *(f"- {each}" for each in sentences)] if sentences else []
    return "\n".join(lines)
