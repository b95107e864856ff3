"""The forms that an option's value can take, from the command line or from Python, and how they are read.

NumPy is not imported here, so that `--help` stays quick.
"""

import json
import operator
import os
import re
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from lfbp_core import LfbpError
from lfbp_core.support.messages import printable

_UNITS = {
    "": 1,
    "k": 10**3,
    "m": 10**6,
    "g": 10**9,
    "t": 10**12,
    "ki": 2**10,
    "mi": 2**20,
    "gi": 2**30,
    "ti": 2**40,
}


class Form(NamedTuple):
    """words: what it takes, for an error. convert: to the option's own type. metavar: its name in `--help`."""

    words: str
    convert: Callable[[Any], Any]
    metavar: str | None = None


def _word(value: Any) -> str:
    return str.lower(value).strip()


def _switch(value: Any) -> bool:
    if not isinstance(value, bool) and getattr(value, "dtype", None) != "bool":
        raise TypeError
    return bool(value)


def _whole_number(value: Any) -> int:
    if abs(operator.index(value)) >= 10**9:
        raise OverflowError
    return operator.index(value)


def _pair(value: Any) -> tuple[float, float]:
    low, high = map(float, value)
    return low, high


def _geometry(value: Any) -> Any:
    from lfbp_core import Geometry
    from lfbp_core.geometry.keys import plain
    from lfbp_core.support.yaml_files import parse_yaml

    if isinstance(value, str) and value.startswith("{") and not os.path.exists(value):  # noqa: PTH110
        value = parse_yaml(value, "--geometry")
    return (
        value if isinstance(value, Geometry) else plain(value) if isinstance(value, Mapping) else os.fsdecode(value)
    )


def _settings(value: Any) -> tuple[str, ...]:
    from lfbp_core.geometry.keys import plain

    if isinstance(value, Mapping):
        texts = {key: json.dumps(content, ensure_ascii=False) for key, content in plain(value).items()}
        return tuple(f"{key}={printable(text)}" for key, text in texts.items())  # YAML reads those escapes
    return tuple(map(str.strip, [value] if isinstance(value, str) else value))


def _decimal(value: Any) -> str:
    return format(Decimal(repr(float(value))), "f")


def _auto_or_number(value: Any) -> str:
    return _word(value) if isinstance(value, str) else _decimal(value)


def _hardening(value: Any) -> str:
    from lfbp_core.geometry.keys import plain

    if isinstance(value, Mapping):
        return json.dumps(plain(value))
    if not isinstance(value, str | os.PathLike):
        return _decimal(value)
    text = os.fspath(value)
    return "auto" if _word(text) == "auto" else text


def _ranges(value: Any) -> str:
    def text(part: Any) -> str:
        if not isinstance(part, slice):
            return str(operator.index(part))
        if part.step not in (None, 1):
            raise ValueError
        return ":".join("" if end is None else str(operator.index(end)) for end in (part.start, part.stop))

    return value if isinstance(value, str) else ",".join(map(text, value if isinstance(value, tuple) else [value]))


def _views(value: Any) -> str | None:
    return (
        value
        if isinstance(value, str)
        else ",".join(str(operator.index(view)) for view in (value if isinstance(value, Iterable) else [value]))
        or None
    )


def _auto_or_numbers(value: Any) -> str:
    return _word(value) if isinstance(value, str) else ",".join(map(_decimal, value))


def _path_or_level(value: Any) -> str:
    return os.fspath(value) if isinstance(value, str | os.PathLike) else _decimal(value)


def _size(value: Any) -> str:
    return value if isinstance(value, str) else str(int(value))


SWITCH = Form("True or False", _switch)
NAME = Form("a name", _word, "NAME")
WHOLE_NUMBER = Form("a whole number under a billion", _whole_number, "N")
NUMBER = Form("a number", float, "NUMBER")
AUTO_OR_NUMBER = Form('"auto" or a number', _auto_or_number)
AUTO_OR_NUMBERS = Form('"auto" or a list of numbers', _auto_or_numbers)
HARDENING = Form('"auto", a number, a path or a dict of keys', _hardening, "auto|A|FILE")
SWITCH_OR_NUMBER = Form("True, False or a strength", float)
PAIR = Form("the lowest and the highest value", _pair, "LOW HIGH")
PATH = Form("a path", os.fsdecode, "PATH")
PATH_OR_LEVEL = Form("a path or a level", _path_or_level, "PATH")
GEOMETRY = Form("a Geometry, a path or a dict of keys", _geometry, "FILE")
KEYS = Form('a dict of keys, such as {"tilt": 40}', _settings, "KEY=VALUE")
RANGES = Form('ranges such as ":,8:-8" or numpy.s_[:, 100:200]', _ranges)
VIEWS = Form('views such as "0,70:80" or [0, 17]', _views, "VIEWS")
RAW = Form('a form such as "1024x2048:uint16"', _word, "SIZE:TYPE")
SIZE = Form('a size such as "2GB", or a number of bytes', _size, "SIZE")
TEXT = Form("text, in quotes if it looks like a number", str.strip, "TEXT")  # as a number, 007 would become 7
ADDRESS = Form("an address", str.strip, "ADDRESS")


def parse_bytes(text: str) -> int:
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([kmgt]i?)?b?", text.strip().lower())
    if not match:
        raise LfbpError(f"--memory takes a size such as 500MB or 2GB, not '{text}'.")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def parse_box(text: str) -> list[tuple[int | None, int | None]]:
    """The first voxel and the one past the last, along z, y and x. None stands for the volume's own end."""
    parts = [re.fullmatch(r"(\d*)(:(\d*))?", part.replace(" ", "")) for part in text.split(",")]
    if len(parts) > 3 or not all(part and part[0] for part in parts):
        raise LfbpError(
            f"--box takes ranges of voxels along z, y and x, such as 40:44 or :,100:200,300:400, not '{text}'."
        )
    ends = [(part[1], part[3] if part[2] else str(int(part[1]) + 1)) for part in parts if part]
    return [(int(first) if first else None, int(last) if last else None) for first, last in ends]


def box_ends(text: str, shape: tuple[int, ...]) -> list[tuple[int, int]]:
    """As `parse_box`, for all three axes of a volume of that shape."""
    ranges = [*parse_box(text), (None, None), (None, None)][:3]
    return [(first or 0, side if last is None else last) for (first, last), side in zip(ranges, shape, strict=True)]


def parse_crop(text: str) -> tuple[slice, slice]:
    """The rows and the columns that are kept. A negative number counts from the far edge."""
    parts = [re.fullmatch(r"(-?\d+)?:(-?\d+)?", part.replace(" ", "")) for part in text.split(",")]
    if len(parts) > 2 or not all(parts):
        raise LfbpError(f"--crop takes the rows and the columns to keep, such as 100:900 or :,8:-8, not '{text}'.")
    kept = [slice(*(None if end is None else int(end) for end in part.groups())) for part in parts if part]
    return kept[0], kept[1] if len(kept) > 1 else slice(None)


def parse_skip(text: str) -> list[range]:
    parts = [re.fullmatch(r"(\d+)(?::(\d+))?", part.replace(" ", "")) for part in text.split(",")]
    runs = [range(int(part[1]), int(part[2] or int(part[1]) + 1)) for part in parts if part]
    if len(runs) < len(parts) or not all(runs):
        raise LfbpError(
            f"--skip takes views and ranges of views, counted from 0, such as 0,17,70:80, not '{text}'."
        )
    return runs


def parse_heights(text: str) -> list[float]:
    """No numbers for `auto`."""
    parts = [] if text == "auto" else text.replace(" ", "").split(",")
    if not all(re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,2})?", part) for part in parts):
        raise LfbpError(f"--heights is 'auto', or one height for each scan, such as 0,24.5,49, not '{text}'.")
    return [float(part) for part in parts]


def parse_raw(text: str) -> tuple[int, int, str, int]:
    """Rows, columns, NumPy's name of the type, and the bytes before the pixels."""
    match = re.fullmatch(
        r"(\d+)x(\d+):(u?int(?:8|16|32)|float(?:32|64))([bl]e)?(?::(\d+))?", text.replace(" ", "").lower()
    )
    if not match:
        raise LfbpError(
            "--raw takes ROWSxCOLUMNS:TYPE, and then any bytes of header, such as 1024x2048:uint16 or "
            f"1024x2048:float32be:512, not '{text}'."
        )
    dtype = f"{'>' if match[4] == 'be' else '<'}{match[3][0]}{int(match[3].lstrip('uintfloa')) // 8}"
    return int(match[1]), int(match[2]), dtype, int(match[5] or 0)


def settings_as_keys(settings: Iterable[str]) -> dict[str, Any]:
    from lfbp_core.support.yaml_files import parse_yaml

    keys = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if not equals or not key.strip() or not value.strip():
            raise LfbpError(f"--set takes KEY=VALUE, such as tilt=40 or detector.roll=0.5, not '{setting}'.")
        keys[key] = parse_yaml(value, f"--set {key}")
    return keys
