"""What lfbp understands of a scan, a header, a geometry file or a model."""

from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.formats.finding import find_reader, read_scan
from lfbp_core.geometry.building import build_geometry, describe, merge
from lfbp_core.model.manifest import MANIFEST, read_model
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.scans.geometry import keys_in, parse_settings, resolve_geometry
from lfbp_deploy.scans.prepared import PreparedScan, binning_of

Findings = tuple[dict[str, Any], Geometry | None]


def _of_geometry(geometry: Geometry) -> dict[str, Any]:
    weights = classical_weights(geometry)
    redundancy = (
        "offset detector"
        if any(weights.margins)
        else "short scan"
        if np.ptp(weights.redundancy) > 1e-6
        else "uniform"
    )
    return {
        "geometry": describe(geometry),
        "magnification": round(float(np.median(geometry.magnification)), 6),
        "angular_coverage": round(float(np.rad2deg(weights.orbit.coverage)), 3),
        "redundancy_weights": redundancy,
    }


def _of_model(path: Path) -> Findings:
    model = read_model(path)
    keys = model.manifest.model_dump(
        mode="json", include={"format_version", "recipe", "versions", "validation", "files"}
    )
    found = {"type": "model", "fingerprint": model.fingerprint, "passes": len(model.manifest.passes)}
    return {**found, **_of_geometry(model.geometry), **keys}, model.geometry


def _of_scan(path: Path, options: ScanOptions) -> Findings:
    scan = read_scan(path)
    reader = find_reader(path)
    found: dict[str, Any] = {
        "type": "scan" if scan.read_view else "header",
        "reader": reader and reader.name,
        "shape": list(scan.shape),
        "flat": scan.flat is not None,
        "dark": scan.dark is not None,
        "air_level": scan.air_level,
    }
    notes, geometry = list(scan.assumptions), None
    stated = bool(scan.geometry or options.geometry or options.settings)
    if stated:
        geometry = resolve_geometry(scan, options, binning_of(scan, options), None, {}, notes)
    else:
        notes.append(
            "The scan does not state its geometry. Give --geometry FILE or --model MODEL to reconstruct it."
        )
    if scan.read_view:
        found["dtype"] = str(scan.read_view(0).dtype)
    if scan.read_view and stated:
        try:
            prepared = PreparedScan(scan, options).complete()
            geometry, notes = prepared.geometry, prepared.notes
            found["input"] = "intensity" if prepared.correction.intensity else "attenuation"
        except LfbpError as error:  # the rest is still worth showing
            found["problem"] = str(error)
    return {
        **found,
        **(_of_geometry(geometry) if geometry else {"geometry": None}),
        "assumptions": notes,
    }, geometry


def examine(path: Path, options: ScanOptions) -> Findings:
    if (path / MANIFEST).is_file() or (path / "run.yaml").is_file() or path.name.lower() == MANIFEST:
        return _of_model(path)
    if path.suffix.lower() in (".yaml", ".yml"):
        geometry = build_geometry(merge(keys_in(path), parse_settings(options.settings)), str(path), path.parent)
        return {"type": "geometry", **_of_geometry(geometry)}, geometry
    return _of_scan(path, options)


def as_text(found: dict[str, Any]) -> str:
    facts = dump_yaml(abridged({key: value for key, value in found.items() if key != "assumptions"})).rstrip()
    notes = [f"- {note}" for note in found.get("assumptions", ())]
    return "\n".join([facts, *(["assumptions:", *notes] if notes else [])])


def abridged(content: Any) -> Any:
    """`content` with long lists cut short, for reading."""
    if isinstance(content, dict):
        return {key: abridged(value) for key, value in content.items()}
    if isinstance(content, list) and len(content) > 12:
        return [*content[:3], f"... {len(content)} in all ...", content[-1]]
    return content
