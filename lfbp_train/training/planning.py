"""What to train: a recipe and a geometry, from the recipe's file and perhaps from a real scan."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.formats.finding import read_scan
from lfbp_core.geometry.building import build_geometry, inline_files, merge
from lfbp_core.support.messages import log
from lfbp_core.support.schema import resolve_path, validate
from lfbp_core.support.yaml_files import lower_keys, read_yaml
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.scans.geometry import keys_in, parse_settings
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_train.data.measuring import measure_noise, measure_specimen
from lfbp_train.recipes.schema import NOISE_KEYS, Recipe

RecipeSource = Path | Mapping[str, Any] | None
_MEASURED_PIXELS = 2**25


def _geometry_keys(value: Any, folder: Path | None, source: str) -> dict[str, Any]:
    """`geometry:` is a path, or keys. Among keys, `from:` is a path whose geometry the others change."""
    if isinstance(value, str):
        return keys_in(resolve_path(value, folder))
    if not isinstance(value, dict):
        raise LfbpError(f"{source}: geometry: expected a file's name, or 'key: value' pairs.")
    keys = inline_files(value, folder)
    return merge(_geometry_keys(str(keys.pop("from")), folder, source), keys) if "from" in keys else keys


def _imitate(scan: PreparedScan, data: dict[str, Any]) -> dict[str, Any]:
    """The `data` keys that the scan shows and the recipe leaves open."""
    views, rows, columns = scan.shape
    chosen = np.unique(np.linspace(0, views - 1, np.clip(_MEASURED_PIXELS // (rows * columns), 8, 128)).astype(int))
    sample = scan.read(chosen)
    noise = measure_noise(sample)
    specimen = measure_specimen(sample, scan.geometry.select_views(chosen), noise)
    log.info(
        "The scan's noise is %.3g in air and %.3g at the thickest part, with a correlation of %.2f between rows "
        "and %.2f between columns. The object reaches %.4g from the axis, and line integrals reach %.3g.",
        noise.sigma,
        noise.sigma * np.exp(noise.growth * (specimen.peak or 0) / 2),
        *noise.correlation,
        specimen.radius,
        specimen.peak,
    )
    found = {"specimen": specimen.model_dump(mode="json")}
    return found if data.keys() & NOISE_KEYS else {**found, "noise": noise.model_dump(mode="json")}


def _pinned(options: ScanOptions) -> dict[str, Any]:
    """Options that read the scan in the same way from any folder. The run holds the geometry."""
    paths = {name: str(Path(value).resolve()) for name in ("flat", "dark") if (value := getattr(options, name))}
    return {
        key: value
        for key, value in {**asdict(options), **paths}.items()
        if key not in ("geometry", "settings", "center")
    }


def load_task(
    recipe: RecipeSource, options: ScanOptions, like: Path | None = None, reference: Path | None = None
) -> tuple[Recipe, Geometry]:
    source, folder = (str(recipe), recipe.parent) if isinstance(recipe, Path) else ("The recipe", None)
    content = read_yaml(recipe) if isinstance(recipe, Path) else lower_keys(dict(recipe or {}))
    content = {"geometry": content} if "kind" in content else content  # a geometry file is a recipe too
    stated = content.pop("geometry", None)
    content = {key: value for key, value in content.items() if value is not None}
    parsed = validate(Recipe, content, source, folder)
    keys = {} if stated is None else _geometry_keys(stated, folder, source)
    scan_path = like or reference
    if like and reference:
        raise LfbpError("Give --like or --reference, not both.")
    if scan_path is None:
        if replace(options, geometry=None, settings=()) != ScanOptions():
            raise LfbpError("The flags for reading a scan go with --like or --reference.")
        keys = keys_in(Path(options.geometry)) if options.geometry else keys
        if not keys:
            raise LfbpError(f"{source}: 'geometry' is missing." if recipe else "Give a recipe, or --like SCAN.")
        geometry = build_geometry(merge(keys, parse_settings(options.settings)), f"{source}: geometry", folder)
        return parsed.completed(), geometry

    if not parsed.data.simulated:
        raise LfbpError(f"{source} names its own training data, so it cannot go with --like or --reference.")
    scan = PreparedScan(read_scan(scan_path), options, keys=keys).complete()
    for note in scan.notes:
        log.info("%s", note)
    data = lower_keys(content.get("data", {}))
    if like:
        data = {**_imitate(scan, data), **data}
    else:
        if options.every == 1 and not data.keys() & NOISE_KEYS:
            raise LfbpError(
                "Say how the fast scan differs from --reference: --every K, or noise in the recipe's data."
            )
        slow = PreparedScan(scan.scan, replace(options, every=1, center=None), keys=keys).geometry
        angles = {key: slow.description[key] for key in ("angles", "vectors") if key in slow.description}
        data["reference"] = {"scan": str(scan_path.resolve()), "options": _pinned(options), "views": angles}
    return validate(Recipe, {**content, "data": data}, source, folder).completed(), scan.geometry
