"""A geometry from wherever it is stated: keys, a YAML file, a scanner's header, a scan or a model."""

from collections.abc import Callable, Mapping
from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_core.formats.finding import find_reader, read_scan
from lfbp_core.formats.stated import stated_values, with_default_beam, with_image_sizes
from lfbp_core.geometry.building import build_geometry, values_of
from lfbp_core.geometry.keys import Value, Values, plain, tagged
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.vectors import Geometry
from lfbp_core.model.manifest import MANIFEST, read_model
from lfbp_core.model.stored import RUN_FILE
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.messages import as_findings, tell
from lfbp_core.support.schema import resolve_path
from lfbp_core.support.tables import read_angles, read_numbers
from lfbp_core.support.yaml_files import lower_keys, read_yaml

GeometrySource = Geometry | str | PathLike[str] | Mapping[str, Any]
_TEXT_SUFFIXES = (".yaml", ".yml", ".json", ".txt")
_NAMING_KEYS = ("angles", "angles.values", "values", "vectors", "from")


def load_geometry(source: GeometrySource) -> Geometry:
    """The geometry in a mapping of keys, a YAML file, a scanner's header, a scan or a model's folder."""
    if isinstance(source, Geometry):
        return source
    if isinstance(source, Mapping):
        return build_geometry(tagged(source, Origin.FILE), "geometry")
    path = _as_path(source)
    if (path / MANIFEST).is_file():
        return read_model(path).geometry
    if _holds_a_scan(path):
        return build_geometry(with_default_beam(values_in(path), []), str(path))
    path = _text_file(path)
    return build_geometry(tagged(_read_keys(path), Origin.FILE), str(path), path.parent)


def values_in(source: GeometrySource, *, transpose: bool = False) -> Values:
    """The values that `source` states, which need not make a whole geometry. `transpose` applies to a scan's."""
    if isinstance(source, Geometry):
        return {
            key: value if value.origin is Origin.DEFAULT else Value(value.content, Origin.FILE)
            for key, value in values_of(source.with_volume(source.volume)).items()
        }
    if isinstance(source, Mapping):
        return tagged(inline_files(plain(source), None), Origin.FILE)
    path = _as_path(source)
    if (keys := stated_keys(path)) is not None:
        return tagged(keys, Origin.FILE)
    with closing(read_scan(path)) as scan:
        tell(as_findings(scan.doubts))
        return with_image_sizes(stated_values(scan, transpose=transpose), scan, transpose=transpose)


def files_named(source: Any, folder: Path | None = None, *, nested: bool = False) -> list[Path]:
    """The files that a geometry is read from: its own, and those that its keys name. They are in `folder`."""
    if isinstance(source, Mapping):
        keys = lower_keys(dict(source))
        return [path for key in _NAMING_KEYS for path in files_named(keys.get(key), folder, nested=nested)]
    if not isinstance(source, str | PathLike) or not (path := resolve_path(str(source), folder)).exists():
        return []
    if not nested and path.suffix.lower() in (".yaml", ".yml", ".json"):
        return [path, *files_named(_read_keys(path), path.parent, nested=True)]
    return [path]


def with_files_renamed(keys: Mapping[str, Any], rename: Callable[[str], str]) -> dict[str, Any]:
    """A geometry's keys, with another name for each file that they name."""

    def renamed(value: Any) -> Any:
        if isinstance(value, Mapping):
            return with_files_renamed(value, rename)
        return rename(value) if isinstance(value, str) else value

    return {key: renamed(value) if key in _NAMING_KEYS else value for key, value in lower_keys(dict(keys)).items()}


def stated_keys(path: Path) -> dict[str, Any] | None:
    """The keys of a geometry file, with the files that they name read in. None for a header or a scan."""
    return None if _holds_a_scan(path) else inline_files(_read_keys(file := _text_file(path)), file.parent)


def _as_path(source: str | PathLike[str]) -> Path:
    if not isinstance(source, str | PathLike):
        raise LfbpError(f"A geometry is a Geometry, a path or a dict of keys, not {type(source).__name__}.")
    return Path(source)


def _text_file(path: Path) -> Path:
    """`path`, or the YAML file of the model or run that it names."""
    return next((path / name for name in (MANIFEST, RUN_FILE) if (path / name).is_file()), path)


def _holds_a_scan(path: Path) -> bool:
    return _text_file(path).suffix.lower() not in _TEXT_SUFFIXES and path.exists() and find_reader(path) is not None


def _read_keys(path: Path) -> dict[str, Any]:
    """The geometry keys of a geometry file, or those inline in a recipe or manifest."""
    content = read_yaml(path)
    return lower_keys(content["geometry"]) if isinstance(content.get("geometry"), dict) else content


def inline_files(description: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """`description` with the angle or vector files that it names read in, so that it holds in any folder."""
    keys = lower_keys(dict(description))
    for key, value in keys.items():
        if key == "angles" and isinstance(value, dict):
            keys[key] = inline_files(value, folder)
        elif key in ("angles", "angles.values", "values") and isinstance(value, str):
            keys[key] = read_angles(resolve_path(value, folder)).tolist()
        elif key == "vectors" and isinstance(value, str):
            keys[key] = read_numbers(resolve_path(value, folder), 12).tolist()
    return keys
