"""The settings that `lfbp sweep` tries: all options, of which one number is a range."""

import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, NamedTuple

from lfbp_core import LfbpError
from lfbp_deploy.options import forms
from lfbp_deploy.options.groups import MethodOptions, ScanOptions, keyword_of, options_from

_MOST_TRIALS = 64
_NUMBERS = (forms.NUMBER, forms.WHOLE_NUMBER, forms.AUTO_OR_NUMBER, forms.SWITCH_OR_NUMBER, forms.HARDENING)
_FORMS = {
    keyword_of(option): form
    for option in (*fields(ScanOptions), *fields(MethodOptions))
    if (form := option.metadata["form"]) in _NUMBERS
}


class Trial(NamedTuple):
    """name: the keyword or the geometry key that is swept."""

    name: str
    value: float
    reading: ScanOptions
    method: MethodOptions


def _trial_values(given: Any, flag: str) -> list[float]:
    """From "FIRST:LAST:STEP", or a list of numbers."""
    try:
        if isinstance(given, str):
            first, last, step = (float(part) for part in given.split(":"))
            count = min(math.floor((last - first) / step + 1e-9), _MOST_TRIALS) + 1
            values = [round(first + step * index, 12) for index in range(count)]
        else:
            values = [float(value) for value in given]
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        values = []
    if not 1 <= len(values) <= _MOST_TRIALS:
        raise LfbpError(
            f"{flag} takes FIRST:LAST:STEP with at most {_MOST_TRIALS} values, such as 290:302:1, not '{given}'."
        )
    return values


def _is_text_range(value: Any) -> bool:
    """A Windows path has a colon too, but starts with a letter."""
    return isinstance(value, str) and ":" in value and value.strip(' "')[:1] in "+-.0123456789"


def _is_range(value: Any) -> bool:
    return _is_text_range(value) or (isinstance(value, Iterable) and not isinstance(value, str | Mapping))


def _options(keywords: Mapping[str, Any], settings: list[str]) -> tuple[ScanOptions, MethodOptions]:
    keywords = dict(keywords)
    for name, value in keywords.items():
        if _FORMS.get(name) is forms.WHOLE_NUMBER and isinstance(value, str | float):
            with suppress(ValueError):
                keywords[name] = int(float(value)) if float(value).is_integer() else value
    reading = options_from(keywords, ScanOptions)
    return replace(reading, settings=tuple(settings)), options_from(keywords, MethodOptions)


def trials_from(keywords: Mapping[str, Any], tilt: Any) -> list[Trial]:
    settings = list(options_from({"set": keywords.get("set")}, ScanOptions).settings)
    ranges = {name: value for name, value in keywords.items() if name in _FORMS and _is_range(value)}
    keys = {} if tilt is None else {"tilt": tilt}
    for setting in list(settings):
        key, _, value = setting.partition("=")
        if _is_text_range(value):
            keys[key.strip()] = value.strip(' "')
            settings.remove(setting)
    if len(ranges) + len(keys) != 1:
        found = f" These have one: {', '.join([*ranges, *keys])}." if ranges or keys else ""
        raise LfbpError(f"Give one number as a range FIRST:LAST:STEP, as in --center 290:302:1.{found}")
    [(name, given)] = (ranges | keys).items()
    flag = f"--{name.replace('_', '-')}" if ranges or name == "tilt" else f"--set {name}"
    return [
        Trial(name, value, *_options({**keywords, name: value}, settings))
        if ranges
        else Trial(name, value, *_options(keywords, [*settings, f"{name}={value:.12g}"]))
        for value in _trial_values(given, flag)
    ]
