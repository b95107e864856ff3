"""Reads and writes settings files."""

import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.model.manifest import read_model
from lfbp_core.plugins.registry import COMMANDS
from lfbp_core.support.errors import suggest
from lfbp_core.support.limits import check_nesting
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import check_target
from lfbp_core.support.schema import resolve_path
from lfbp_core.support.staging import staged
from lfbp_core.support.text import read_json, read_text
from lfbp_core.support.yaml_files import dump_yaml, parse_yaml
from lfbp_deploy.formats.volumes.sidecar import is_provenance
from lfbp_deploy.formats.volumes.stored import is_volume, provenance_of
from lfbp_deploy.options.groups import all_options
from lfbp_deploy.options.plain import Settings, plain_settings, with_paths_renamed, without_defaults

SettingsSource = str | PathLike[str] | Mapping[str, Any]
_ARGUMENTS = {"scan", "more", "path", "folder", "recipe", "run"}
_NEVER_SAVED = ("output", "draw", "as_json", "overwrite", "again")  # they belong to one run
_HEADING = "# Settings for lfbp. Use them with --settings. Paths start from this file's folder.\n"


@cache
def _keywords_of_commands() -> frozenset[str]:
    ours = (offer.value for offer in COMMANDS.offers().values() if offer.plugin.startswith("lfbp:"))
    return frozenset(name for command in ours for name in inspect.signature(command).parameters) - _ARGUMENTS


def _checked(content: Mapping[Any, Any], source: str) -> Settings:
    settings: Settings = {}
    if "tilt" in content:  # as version 0.3 saved a sweep of tilts
        keys = plain_settings({"set": content.get("set")}).get("set", {}) | {"tilt": content["tilt"]}
        content = {key: value for key, value in content.items() if key != "tilt"} | {"set": keys}
    for key, value in content.items():
        keyword = str(key).strip().lower().lstrip("-").replace("-", "_")
        keyword = "as_json" if keyword == "json" else keyword
        if keyword in _ARGUMENTS:
            raise LfbpError(f"{source}: '{key}' is not a setting. Give it to the command itself.")
        if keyword not in all_options() and keyword not in _keywords_of_commands():
            is_geometry = keyword in ("kind", "angles", "detector", "volume")
            advice = (
                "Give a geometry file with --geometry."
                if is_geometry
                else suggest(keyword, _keywords_of_commands())
            )
            raise LfbpError(f"{source}: there is no setting '{key}'. {advice}")
        if keyword in settings:
            raise LfbpError(f"{source}: '{keyword}' is given twice.")
        settings[keyword] = value
    return settings


def _of_provenance(provenance: Mapping[str, Any] | None, path: Path) -> Mapping[str, Any]:
    if not provenance or not isinstance(settings := provenance.get("settings"), dict):
        raise LfbpError(f"{path} records no settings. It is from an older lfbp, or was not made from a scan.")
    if isinstance(model := settings.get("model"), str):
        with suppress(LfbpError):  # a flag may name another model, and if not, its use reports this
            if read_model(Path(model)).fingerprint != provenance.get("model_fingerprint"):
                log.warning("The model %s has changed since %s was made with it.", model, path)
    return settings


def _content_of(path: Path) -> Mapping[str, Any]:
    if is_volume(path):
        return _of_provenance(provenance_of(path), path)
    if not (text := read_text(path)).strip():  # as a failed copy leaves it; saved defaults have their heading
        raise LfbpError(f"The settings file {path} is empty.")
    content = read_json(path) if path.suffix.lower() == ".json" else parse_yaml(text, str(path))
    if not isinstance(content, dict | None):
        raise LfbpError(f"{path} should hold 'key: value' lines, such as 'center: auto', but it does not.")
    return _of_provenance(content, path) if is_provenance(content) else content or {}


def read_settings(source: SettingsSource) -> dict[str, Any]:
    """The keywords in a settings file, or those with which a volume was made. Their paths hold in any folder."""
    if not isinstance(source, Mapping | str | PathLike):
        raise LfbpError(f"`settings` takes a path or a dict of keywords, not {type(source).__name__}.")
    check_nesting(source, "The settings")
    is_file = not isinstance(source, Mapping)
    name, folder = (str(source), Path(str(source)).absolute().parent) if is_file else ("The settings", Path.cwd())
    settings = _checked(source if isinstance(source, Mapping) else _content_of(Path(source)), name)
    if isinstance(matches := settings.get("match"), Mapping):
        settings["match"] = {
            pattern: _checked(each, f"{name}, under '{pattern}'") if isinstance(each, Mapping) else each
            for pattern, each in matches.items()
        }
    plain = plain_settings(settings)
    return with_paths_renamed(plain, lambda each: str(resolve_path(each, folder))) if is_file else plain


def _as_text(settings: Mapping[str, Any], output: Path) -> str:
    def from_its_folder(name: str) -> str:
        path = Path(name).resolve()
        folder = output.resolve().parent
        if not path.is_relative_to(folder):
            return str(path)
        relative = path.relative_to(folder).as_posix()
        # A name such as 100, auto or {a} would be read back as a value.
        is_plain = re.fullmatch(r"[^\W\d].*\S", relative, re.DOTALL) and relative.lower() != "auto"
        return relative if is_plain else f"./{relative}"

    kept = {key: value for key, value in read_settings(settings).items() if key not in _NEVER_SAVED}
    keys = with_paths_renamed(without_defaults(kept), from_its_folder)
    return _HEADING + (dump_yaml(keys, one_per_line=True) if keys else "")


def check_settings_output(output: Path, settings: Mapping[str, Any], overwrite: bool) -> bool:
    """Returns whether there is anything to write: repeating a command that saves its settings is no error."""
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise LfbpError(f"Settings are YAML, so {output} should end in .yaml.")
    if output.is_file():
        if read_text(output) == _as_text(settings, output):
            return False
        try:
            read_settings(output)
        except LfbpError as error:
            raise LfbpError(
                f"{output} is not a settings file, so it is not replaced. Choose another name."
            ) from error
    check_target(output, overwrite)
    return True


def write_settings(output: str | PathLike[str], settings: Mapping[str, Any], *, overwrite: bool = False) -> Path:
    """Write keywords to a settings file, but for defaults, `output` and `overwrite`. Returns its path."""
    if check_settings_output(path := Path(output), settings, overwrite):
        with staged(path, overwrite) as partial:
            partial.write_text(_as_text(settings, path), encoding="utf-8")
        log.info("Wrote %s.", path)
    return path
