"""The settings that `lfbp sweep` tries: all options, of which one number is a range."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from lfbp_core import LfbpError
from lfbp_deploy.options import forms
from lfbp_deploy.options.groups import MethodOptions, ScanOptions, all_options, options_from

_MOST_VALUES = 64
_NUMBERS = (forms.NUMBER, forms.WHOLE_NUMBER, forms.AUTO_OR_NUMBER, forms.SWITCH_OR_NUMBER, forms.HARDENING)


class Setting(NamedTuple):
    """name: the keyword or the geometry key that is swept."""

    name: str
    value: float
    reading: ScanOptions
    method: MethodOptions


def _values_in(given: Any, flag: str) -> list[float]:
    """From "FIRST:LAST:STEP", or a list of numbers."""
    try:
        if isinstance(given, str):
            first, last, step = (float(part) for part in given.split(":"))
            count = min(math.floor((last - first) / step + 1e-9), _MOST_VALUES) + 1
            values = [round(first + step * index, 12) for index in range(count)]
        else:
            values = [float(value) for value in given]
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        values = []
    if not 1 <= len(values) <= _MOST_VALUES:
        raise LfbpError(
            f"{flag} takes FIRST:LAST:STEP with at most {_MOST_VALUES} values, such as 290:302:1, not '{given}'."
        )
    return values


def _is_text_range(value: Any) -> bool:
    """A Windows path has a colon too, but starts with a letter."""
    return isinstance(value, str) and ":" in value and value.strip(' "')[:1] in "+-.0123456789"


def _is_range(value: Any) -> bool:
    return _is_text_range(value) or (isinstance(value, Iterable) and not isinstance(value, str | Mapping))


def _setting(name: str, value: float, keywords: Mapping[str, Any], keys: Mapping[str, Any]) -> Setting:
    keywords = {**keywords, "set": keys}
    for keyword, given in keywords.items():
        if _form_of(keyword) is forms.WHOLE_NUMBER and isinstance(given, str | float):
            with suppress(ValueError):
                keywords[keyword] = int(float(given)) if float(given).is_integer() else given
    return Setting(name, value, options_from(keywords, ScanOptions), options_from(keywords, MethodOptions))


def _form_of(keyword: str) -> forms.Form | None:
    option = all_options().get(keyword)
    return option.metadata["form"] if option else None


def settings_to_try(keywords: Mapping[str, Any]) -> list[Setting]:
    texts = dict(each.partition("=")[::2] for each in options_from({"set": keywords.get("set")}, ScanOptions).set)
    swept_keys = {key.strip(): text.strip(' "') for key, text in texts.items() if _is_text_range(text)}
    keys = forms.settings_as_keys(f"{key}={text}" for key, text in texts.items() if key.strip() not in swept_keys)
    if _is_range(keys.get("tilt")):
        swept_keys["tilt"] = keys.pop("tilt")
    swept = {name: value for name, value in keywords.items() if _form_of(name) in _NUMBERS and _is_range(value)}
    if len(swept) + len(swept_keys) != 1:
        found = f" These have one: {', '.join([*swept, *swept_keys])}." if swept or swept_keys else ""
        raise LfbpError(f"Give one number as a range FIRST:LAST:STEP, as in --center 290:302:1.{found}")
    [(name, given)] = (swept | swept_keys).items()
    if swept:
        values = _values_in(given, f"--{name.replace('_', '-')}")
        return [_setting(name, value, {**keywords, name: value}, keys) for value in values]
    values = _values_in(given, f"--set {name}")
    return [
        _setting(name, value, keywords, keys | {name: int(value) if value.is_integer() else value})
        for value in values
    ]
