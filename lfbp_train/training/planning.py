"""What to train: a recipe and a geometry, from the recipe's file and perhaps from a real scan."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.formats.stated import with_default_beam
from lfbp_core.geometry.building import build_geometry
from lfbp_core.geometry.keys import Values, plain, rank, tagged
from lfbp_core.geometry.origins import Origin
from lfbp_core.loading import GeometrySource, files_named, inline_files, values_in
from lfbp_core.model.stored import Reading
from lfbp_core.support.messages import log, tell
from lfbp_core.support.schema import resolve_path, validate
from lfbp_core.support.yaml_files import lower_keys, read_yaml
from lfbp_core.truncation.padding import truncation_of
from lfbp_deploy.calibration.parameters import CENTER
from lfbp_deploy.formats.readers.multi_scans import parts_in
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.changes import with_changes
from lfbp_deploy.pipeline.corrections.beam_hardening import as_option
from lfbp_deploy.pipeline.geometry import parse_settings, resolve_geometry, values_of_file
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.setting_up import open_acquisition
from lfbp_train.data.measuring import blur_of, measure_specimen, noise_of
from lfbp_train.recipes.schema import NOISE_KEYS, Filter, Recipe

RecipeSource = GeometrySource | None  # a geometry is a recipe too
_ALWAYS_STORED = ("input", "transpose", "bin", "every", "air", "flat", "dark", "rings")
_MEASURED_PIXELS = 2**25  # enough for the object's outline and spectrum


class TrainingPlan(NamedTuple):
    recipe: Recipe
    geometry: Geometry
    reading: Reading | None = None  # of the scan, if there is one
    # The scan that --like imitates, and the options that read it again.
    like: tuple[Path, ScanOptions] | None = None
    inputs: Sequence[Path] = ()  # the files and folders that were read, which no output may replace
    uncropped: Geometry | None = None  # the geometry without `--crop`, if that was given


def _geometry_values(value: Any, folder: Path | None, source: str, *, transpose: bool) -> Values:
    """`geometry:` is a path, or keys. Among keys, `from:` is a path whose geometry the others change."""
    if isinstance(value, str | PathLike):
        return values_in(resolve_path(str(value), folder), transpose=transpose)
    if isinstance(value, Geometry):
        return values_in(value)
    if not isinstance(value, Mapping):
        raise LfbpError(f"{source}: geometry: expected a file's name, or 'key: value' pairs.")
    keys = inline_files(plain(value), folder)
    base = _geometry_values(keys.pop("from"), folder, source, transpose=transpose) if "from" in keys else {}
    return rank(base, tagged(keys, Origin.FILE))


def _imitate(scan: Acquisition, data: dict[str, Any]) -> dict[str, Any]:
    """The `data` keys that are measured from the scan. Noise is left out if the recipe states its own."""
    views, rows, columns = scan.geometry.projection_shape
    chosen = np.unique(np.linspace(0, views - 1, np.clip(_MEASURED_PIXELS // (rows * columns), 8, 128)).astype(int))
    sample = scan.read(chosen)
    noise = noise_of(PreparedScan.of(scan, scan.options).views.noise())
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
    truncation = truncation_of(scan.geometry, scan.read)
    found: dict[str, Any] = {
        "specimen": {**specimen.model_dump(mode="json"), "overhang": [truncation.lateral, truncation.axial]}
    }
    if blur := blur_of(noise):
        log.info("The detector blurs by %.2f pixels.", blur)
        found["blur"] = blur
    return found if data.keys() & NOISE_KEYS else {**found, "noise": noise.model_dump(mode="json")}


def _reference(scan: Acquisition, values: Values, data: dict[str, Any]) -> dict[str, Any]:
    """The recipe's `data.reference`: the slow scan's absolute path, its reading options and its views."""
    if scan.sampling.every == 1 and not data.keys() & NOISE_KEYS:
        raise LfbpError("Say how the fast scan differs from --reference: --every K, or noise in the recipe's data.")
    slow = resolve_geometry(scan.stored, scan.options, replace(scan.sampling, every=1), [], recipe=values).geometry
    slow = with_changes(slow, [change for change in scan.changes if change.parameter != CENTER])
    hardening = as_option(scan.hardening) if scan.hardening else None
    settled = replace(scan.options, beam_hardening=hardening).with_absolute_paths()
    options = {
        key: value
        for key, value in vars(settled).items()
        if key in _ALWAYS_STORED or (value and key not in ("geometry", "set", "center", "trust_geometry"))
    }
    return {
        "scan": str(scan.path.resolve()),
        "options": options,
        "views": {key: slow.description[key] for key in ("angles", "vectors") if key in slow.description},
    }


def _read_recipe(recipe: RecipeSource) -> tuple[dict[str, Any], str, Path | None]:
    """The keys, their source's name for errors, and the folder that their paths start from."""
    if isinstance(recipe, Geometry):
        return {"geometry": recipe}, "The recipe", None
    if recipe is None or isinstance(recipe, Mapping):
        content = lower_keys(dict(recipe or {}))
        source = "The recipe"
        folder = None
    else:
        content = read_yaml(Path(recipe))
        source = str(recipe)
        folder = Path(recipe).parent
    content = {"geometry": content} if "kind" in content else content
    return {key: value for key, value in content.items() if value is not None}, source, folder


def plan_training(
    recipe: RecipeSource,
    options: ScanOptions,
    *,
    like: Path | None = None,
    reference: Path | None = None,
    passes: int | str | None = None,
    denoise: bool = False,
) -> TrainingPlan:
    content, source, folder = _read_recipe(recipe)
    stated = content.pop("geometry", {})
    flags: dict[str, Any] = {"denoise": True} if denoise else {}
    if passes is not None:
        flags["passes"] = validate(Filter, {"passes": passes}, "--passes").passes
    if flags:
        validate(Recipe, content, source, folder)
        content["filter"] = {**lower_keys(content.get("filter", {})), **flags}
    parsed = validate(Recipe, content, source, folder)
    values = _geometry_values(stated, folder, source, transpose=bool(options.transpose))
    scan_path = like or reference
    inputs = [Path(name) for name in (folder and source, parsed.data.pairs) if name]
    inputs += [*options.paths(), *files_named(stated, folder)]
    if like and reference:
        raise LfbpError("Give --like or --reference, not both.")
    if scan_path is None:
        samples = options.transpose or (options.bin or 1) > 1 or (options.every or 1) > 1
        corrects = (
            replace(options, geometry=None, set=(), unit=None, transpose=None, bin=None, every=None)
            != ScanOptions()
        )
        if samples or corrects:
            raise LfbpError("The flags for reading a scan go with --like or --reference.")
        if not (values := values_of_file(options) or values):
            raise LfbpError(f"{source}: 'geometry' is missing." if recipe else "Give a recipe, or --like SCAN.")
        values = rank(values, parse_settings(options.set))
        if any(value.origin is Origin.SCAN for value in values.values()):
            values = with_default_beam(values, [])
        geometry = build_geometry(values, f"{source}: geometry", folder)
        return TrainingPlan(parsed.completed(), geometry, inputs=inputs)

    if not parsed.data.simulated:
        raise LfbpError(f"{source} names its own training data, so it cannot go with --like or --reference.")
    if len(parts := parts_in(scan_path)) > 1:
        inputs = [*inputs, scan_path]
        scan_path = parts[len(parts) // 2]
        log.info("This is a multi-scan, so the model learns from its middle part, %s.", scan_path.name)
    with closing(open_acquisition(scan_path, options, recipe=values, survey="small")) as scan:
        tell(scan.all_remarks)
        data = lower_keys(content.get("data", {}))
        data = {**_imitate(scan, data), **data} if like else {**data, "reference": _reference(scan, values, data)}
    completed = validate(Recipe, {**content, "data": data}, source, folder).completed()
    imitated = (scan_path, scan.settled_options()) if like else None
    uncropped = None
    if scan.sampling.crop:
        whole = replace(scan.sampling, crop=None)
        uncropped = resolve_geometry(scan.stored, scan.options, whole, [], recipe=values).geometry
    return TrainingPlan(completed, scan.planned, scan.record(), imitated, [*inputs, *scan.inputs], uncropped)
