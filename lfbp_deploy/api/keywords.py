"""Python's keywords, which are the command's flags, as the options that the command would have made."""

import json
import operator
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.keys import plain
from lfbp_core.support.errors import suggest
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions

Options = TypeVar("Options", ScanOptions, MethodOptions, OutputOptions)


def _word(value: Any) -> str:
    return str.lower(value).strip()


def _switch(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError
    return bool(value)


def _pair(value: Any) -> tuple[float, float]:
    low, high = map(float, value)
    return low, high


def _geometry(value: Any) -> Any:
    return (
        value if isinstance(value, Geometry) else plain(value) if isinstance(value, Mapping) else os.fspath(value)
    )


def _settings(value: Any) -> tuple[str, ...]:
    if isinstance(value, Mapping):
        return tuple(f"{key}={json.dumps(content, ensure_ascii=False)}" for key, content in plain(value).items())
    return tuple(map(str.strip, [value] if isinstance(value, str) else value))


def _center(value: Any) -> str:
    return _word(value) if isinstance(value, str) else np.format_float_positional(float(value))


def _box(value: Any) -> str:
    def text(part: Any) -> str:
        if not isinstance(part, slice):
            return str(operator.index(part))
        if part.step not in (None, 1):
            raise ValueError
        return ":".join("" if end is None else str(operator.index(end)) for end in (part.start, part.stop))

    return value if isinstance(value, str) else ",".join(map(text, value if isinstance(value, tuple) else [value]))


def _views(value: Any) -> str | None:
    return (
        value if isinstance(value, str) else ",".join(str(operator.index(view)) for view in np.ravel(value)) or None
    )


def _path_or_level(value: Any) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else np.format_float_positional(float(value))


def _size(value: Any) -> str:
    return value if isinstance(value, str) else str(int(value))


# What a keyword takes, in words for an error, and how it is converted.
_KINDS: dict[str, tuple[Callable[[Any], Any], tuple[str, ...]]] = {
    "a Geometry, a path or a dict of keys": (_geometry, ("geometry",)),
    'a dict of keys, such as {"tilt": 40}': (_settings, ("set",)),
    '"auto" or a column': (_center, ("center",)),
    '"auto" or a strength': (_center, ("beam_hardening",)),
    'a size such as "2GB", or a number of bytes': (_size, ("memory",)),
    "the lowest and the highest value": (_pair, ("window",)),
    'ranges such as "40:44" or numpy.s_[:, 100:200, 300:400]': (_box, ("box",)),
    'ranges such as ":,8:-8" or numpy.s_[:, 8:-8]': (_box, ("crop",)),
    'views such as "0,70:80" or [0, 17]': (_views, ("skip",)),
    'a form such as "1024x2048:uint16"': (_word, ("raw",)),
    "a path": (os.fspath, ("flat", "model")),
    "a path or a level": (_path_or_level, ("dark",)),
    "a whole number": (operator.index, ("bin", "every", "iterations")),
    "a number": (float, ("air", "cutoff", "strength")),
    "True or False": (
        _switch,
        tuple(
            entry.name
            for group in (ScanOptions, MethodOptions, OutputOptions)
            for entry in fields(group)
            if entry.type in (bool, bool | None)
        ),
    ),
    "a name": (_word, ("input", "method", "filter", "backend", "provider", "dtype", "unit", "truncation")),
    "an address": (str.strip, ("scheduler",)),
}


def _converted(keyword: str, value: Any) -> Any:
    kind, convert = next((kind, convert) for kind, (convert, keywords) in _KINDS.items() if keyword in keywords)
    try:
        return convert(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise LfbpError(f"`{keyword}` takes {kind}, not {str(value)[:60]!r}.") from error


def _fields_by_keyword(group: type) -> dict[str, str]:
    return {"set" if entry.name == "settings" else entry.name: entry.name for entry in fields(group)}


def check_keywords(keywords: Mapping[str, Any], *groups: type, without: Collection[str] = ()) -> None:
    known = {keyword for group in groups for keyword in _fields_by_keyword(group)} - set(without)
    if unknown := keywords.keys() - known:
        raise LfbpError(f"There is no keyword '{min(unknown)}'. {suggest(min(unknown), known)}")


def options_from(keywords: Mapping[str, Any], group: type[Options]) -> Options:
    """The `group` that its own keywords make. None stands for the default."""
    given = {
        keyword: name for keyword, name in _fields_by_keyword(group).items() if keywords.get(keyword) is not None
    }
    return group(**{name: _converted(keyword, keywords[keyword]) for keyword, name in given.items()})
