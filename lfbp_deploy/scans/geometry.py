"""A scan's geometry, from the model, the scan's own files, `--geometry` and `--set`, each overriding the last."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Angles, Geometry, LfbpError, Scan
from lfbp_core.formats.finding import read_scan
from lfbp_core.geometry.building import build_geometry, inline_files, merge, place_volume, read_description
from lfbp_core.geometry.specs import GEOMETRIES, Detector, Volume, looks_like_radians
from lfbp_core.support.schema import NO_FILES, validate
from lfbp_core.support.yaml_files import lower_keys, parse_yaml
from lfbp_deploy.options import ScanOptions

Keys = dict[str, Any]
UNMEASURED = "No pixel size is given, so lengths are in detector pixels."


def parse_settings(settings: Sequence[str]) -> Keys:
    keys = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip() or not value.strip():
            raise LfbpError(f"--set takes KEY=VALUE, such as tilt=40 or detector.roll=0.5, not '{setting}'.")
        keys[key] = parse_yaml(value, f"--set {key}")
    return inline_files(keys, None)


def keys_in(path: Path, transpose: bool = False) -> Keys:
    """The geometry keys in a YAML file, a model, a scanner's header or a scan."""
    path = path / "manifest.yaml" if (path / "manifest.yaml").is_file() else path
    if path.suffix.lower() in (".yaml", ".yml", ".json", ".txt") or not path.exists():
        return inline_files(read_description(path), path.parent)
    scan = read_scan(path)
    return with_defaults(stated_keys(scan, transpose), scan.shape, transpose, [])


def view_shape(shape: tuple[int, int, int], transpose: bool) -> tuple[int, int]:
    """The (rows, columns) of a scan of `shape`, after any `--transpose`."""
    _, rows, columns = shape
    return (columns, rows) if transpose else (rows, columns)


def stated_keys(scan: Scan, transpose: bool) -> Keys:
    keys = lower_keys(dict(scan.geometry))
    if transpose and "detector" in keys:
        swap = {key: value[::-1] for key, value in keys["detector"].items() if isinstance(value, list | tuple)}
        keys["detector"] = {**keys["detector"], **swap}
    return keys


def _section(keys: Keys, name: str) -> Keys:
    return lower_keys(keys[name]) if isinstance(keys.get(name), dict) else {}


def _kind(keys: Mapping[str, Any]) -> str:
    return str(keys.get("kind", "")).strip().lower()


def with_defaults(keys: Keys, shape: tuple[int, int, int], transpose: bool, notes: list[str]) -> Keys:
    """`keys` with what the images themselves show: how many there are, and how large."""
    keys = merge({"detector": {"shape": list(view_shape(shape, transpose))}}, keys)
    if isinstance(keys.get("angles"), dict) and not _section(keys, "angles").keys() & {"count", "values"}:
        keys = merge(keys, {"angles.count": shape[0]})
    if "kind" not in keys and not keys.keys() & {"source_origin", "source_detector", "vectors"}:
        if "angles" not in keys:
            raise LfbpError(
                "The scan does not state its geometry. Give --geometry FILE or --model MODEL, or set the keys, "
                "as in --set kind=parallel --set angles.stop=180."
            )
        notes.append("No source distance is given, so the beam is taken to be parallel.")
        keys = {"kind": "parallel", **keys}
    if _kind(keys) == "parallel" and "pixel_size" not in _section(keys, "detector"):
        notes.append(UNMEASURED)
    return keys


def _overlay(base: Keys, top: Keys) -> Keys:
    """`top` over `base`, less the keys of either that the resulting kind has no use for."""
    kind = _kind(top) or _kind(base)
    offer = GEOMETRIES.offers().get(kind)
    if offer and kind != _kind(base):
        known = {field.alias or name for name, field in offer.value.model_fields.items()}
        base = {key: value for key, value in base.items() if key in known}
        if kind == "vectors":
            base.pop("detector", None)
    return merge(base, top)


def reduce_keys(keys: Keys, shape: tuple[int, int], binning: tuple[int, int], every: int) -> Keys:
    """The keys of a scan once it is binned and thinned."""
    keys = dict(keys)
    if every > 1 and "angles" in keys:
        degrees = validate(Angles, keys["angles"], "angles").degrees()[::every]
        keys["angles"] = (
            {"values": degrees.tolist(), "unit": "degrees"} if looks_like_radians(degrees) else degrees.tolist()
        )
    elif every > 1 and _kind(keys) not in ("", "vectors"):
        raise LfbpError(f"--every needs a geometry with angles or vectors, which '{_kind(keys)}' has not.")
    detector = validate(Detector, {"shape": list(shape), **_section(keys, "detector")}, "detector")
    size, factors = np.array([detector.rows, detector.columns]), np.array(binning)
    if "vectors" in keys:
        keys["vectors"] = (np.array(keys["vectors"][::every]) * np.repeat([1, 1, *factors[::-1]], 3)).tolist()
    if binning == (1, 1):
        return keys
    changes: Keys = {"shape": (size // factors).tolist()}
    if detector.pixel_size or _kind(keys) == "parallel":
        changes["pixel_size"] = (np.array(detector.pixel_size or 1.0) * factors).tolist()
    if detector.center or (_kind(keys) and (size % factors).any()):
        center = [*((size - 1) / 2)[: 2 - len(detector.center or ())], *(detector.center or ())]
        changes["center"] = ((center - (factors - 1) / 2) / factors).tolist()
    return merge(keys, {"detector": changes})


def change_geometry(geometry: Geometry, changes: Keys, source: str = "The geometry") -> Geometry:
    """A stored geometry with some keys changed. Its plugin is needed only if more than the volume changes."""
    before = dict(geometry.description)
    after = _overlay(before, changes)
    if after == before:
        return geometry
    if {**after, "volume": None} == {**before, "volume": None}:
        placed = place_volume(geometry, validate(Volume, after["volume"], "volume"))
        return placed.with_volume(placed.volume)
    return build_geometry(after, source, NO_FILES)


def resolve_geometry(
    scan: Scan,
    options: ScanOptions,
    binning: tuple[int, int],
    base: Geometry | None,
    given: Keys,
    notes: list[str],
) -> Geometry:
    """The geometry of the views after correction. `base` is a model's, and `given` a recipe's keys."""
    keys, settings = stated_keys(scan, options.transpose), parse_settings(options.settings)
    if base and not _kind(keys) and "angles" not in base.description:
        keys = {}
    source = options.geometry or "The geometry"
    for layer in (given, keys_in(Path(options.geometry), options.transpose) if options.geometry else {}):
        keys = _overlay(keys, layer)
        if base and _kind(layer):  # a whole geometry: of the model's, only the volume carries over
            keys, base = merge({"volume": base.description["volume"]}, keys), None
    reduced = binning != (1, 1) or options.every > 1
    if base and not reduced:
        return change_geometry(base, _overlay(_overlay(dict(base.description), keys), settings), source)
    keys = _overlay(keys, settings)
    if not base:
        keys = with_defaults(keys, scan.shape, options.transpose, notes)
    if reduced:
        keys = reduce_keys(keys, view_shape(scan.shape, options.transpose), binning, options.every)
    return change_geometry(base, keys, source) if base else build_geometry(keys, source)


def states_view_count(scan: Scan, options: ScanOptions) -> bool:
    """Whether the number of views is known other than by counting the images."""
    keys = merge(scan.geometry, keys_in(Path(options.geometry)) if options.geometry else {})
    keys = merge(keys, parse_settings(options.settings))
    return not isinstance(keys.get("angles"), dict) or bool(_section(keys, "angles").keys() & {"count", "values"})
