"""Settings as plain values, by their Python keywords, and the paths among them."""

import json
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import plain
from lfbp_core.loading import with_files_renamed
from lfbp_deploy.options import forms
from lfbp_deploy.options.groups import all_options

Settings = dict[str, Any]
_PATHS = (
    "geometry",
    "flat",
    "dark",
    "beam_hardening",
    "model",
    "like",
    "reference",
    "pairs",
    "draw",
    "output",
    "limits",
)
_TEXTS = (
    forms.NAME,
    forms.PATH,
    forms.GEOMETRY,
    forms.RANGES,
    forms.VIEWS,
    forms.AUTO_OR_NUMBERS,
    forms.SIZE,
    forms.TEXT,
)


def _number_in(text: str) -> Any:
    if re.fullmatch(r"[-+]?\d{1,15}", text):
        return int(text)
    return float(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) else text


def _plain_value(keyword: str, value: Any) -> Any:
    if keyword == "match":
        return {
            pattern: plain_settings(each) if isinstance(each, Mapping) else os.fspath(each)
            for pattern, each in as_matches(value).items()
        }
    if keyword not in all_options():
        return plain(value)
    form = all_options()[keyword].metadata["form"]
    with suppress(TypeError, ValueError, OverflowError):  # a range for `sweep`, or an error that is reported on use
        value = value if isinstance(value, bool) else form.convert(value)
        if form is forms.KEYS:
            return forms.settings_as_keys(value)
        if form is forms.HARDENING and isinstance(value, str) and value.startswith("{"):
            return json.loads(value)
    if isinstance(value, Geometry):
        return describe(value)
    is_text = form in _TEXTS or (form is forms.PATH_OR_LEVEL and Path(str(value)).exists())
    return _number_in(value) if isinstance(value, str) and not is_text else plain(value)


def plain_settings(settings: Mapping[str, Any]) -> Settings:
    """As YAML would give them. None stands for the default, and is left out."""
    converted = {keyword: _plain_value(keyword, value) for keyword, value in settings.items() if value is not None}
    return {keyword: value for keyword, value in converted.items() if value is not None and value != {}}


def without_defaults(settings: Settings) -> Settings:
    return {
        key: value
        for key, value in settings.items()
        if key not in all_options() or value != all_options()[key].default
    }


def as_matches(value: Any) -> dict[str, Any]:
    """The watcher's patterns, each with its settings or their file, from a dict or from "PATTERN=FILE" texts."""
    if isinstance(value, str | list | tuple):
        pairs = [str(each).partition("=") for each in ([value] if isinstance(value, str) else value)]
        value = {pattern: source for pattern, _, source in pairs}
    if not isinstance(value, Mapping) or not all(
        str(pattern) and (isinstance(source, Mapping | os.PathLike) or (isinstance(source, str) and source))
        for pattern, source in value.items()
    ):
        raise LfbpError(
            "--match takes PATTERN=FILE, such as casting*=casting.yaml. In YAML, write `pattern: file`."
        )
    return {str(pattern): source for pattern, source in value.items()}


def with_paths_renamed(settings: Settings, rename: Callable[[str], str]) -> Settings:
    """Plain settings, with another name for each file or folder that they name."""

    def renamed(keyword: str, value: Any) -> Any:
        if keyword == "match":
            return {
                pattern: rename(each) if isinstance(each, str) else with_paths_renamed(each, rename)
                for pattern, each in value.items()
            }
        if keyword in ("set", "geometry") and isinstance(value, Mapping):
            return with_files_renamed(value, rename)
        if keyword not in _PATHS or not isinstance(value, str):
            return value
        is_word = keyword == "beam_hardening" and re.fullmatch(r"auto|\{.*|[\d.]+:[\d.:]+", value, re.DOTALL)
        return value if is_word else rename(value)

    return {keyword: renamed(keyword, value) for keyword, value in settings.items()}
