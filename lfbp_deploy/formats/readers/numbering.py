"""The numbers in the views' file names: a counter, or an angle with its sign and its decimals."""

import re
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from pathlib import Path

_NUMBER = re.compile(r"([-+]*)(\d+)(?:[.,](\d+))?")
_LEAST_ARC, _LARGEST_ANGLE = 10, 720  # degrees

Column = list[Decimal]


def pattern_of(stem: str) -> str:
    """What the names of one series have in common."""
    return _NUMBER.sub("/", stem.lower())


def _column(parts: Sequence[tuple[str, str, str]]) -> Column:
    # As in scan2.17, where the dot is a separator and 17 the counter.
    if len({(signs, whole) for signs, whole, _ in parts}) == 1:
        return [Decimal(fraction or 0) for _, _, fraction in parts]
    # A dash that every name has is a separator, not a minus sign.
    separators = min(signs.count("-") for signs, _, _ in parts)
    return [
        Decimal(("-" if signs.count("-") > separators else "") + (f"{whole}.{fraction}" if fraction else whole))
        for signs, whole, fraction in parts
    ]


def _counts(column: Column) -> bool:
    return all(number >= 0 and number.as_tuple().exponent == 0 for number in column)


def _changing(files: Sequence[Path]) -> list[Column]:
    found = [_NUMBER.findall(path.stem) for path in files]
    if len(set(map(len, found))) > 1:
        return []
    return [column for column in map(_column, zip(*found, strict=True)) if len(set(column)) > 1]


def view_numbers(files: Sequence[Path]) -> Column:
    """Each file's view number.

    Of several numbers in a name, it is the one with the fewest repeats, and a counter if possible.
    """
    return min(
        _changing(files),
        key=lambda column: (-len(set(column)), not _counts(column), max(column) - min(column)),
        default=[Decimal(0)] * len(files),
    )


@lru_cache(maxsize=2)  # the preview asks again at each change
def angles_in_names(files: tuple[Path, ...]) -> list[float] | None:
    """The angles in degrees, if the names hold them. Only a sign or decimals tell an angle from a counter."""
    likely = [
        column
        for column in _changing(files)
        if not _counts(column) and len(set(column)) > len(files) / 2
        if max(column) - min(column) >= _LEAST_ARC and max(map(abs, column)) <= _LARGEST_ANGLE
    ]
    return [float(number) for number in likely[0]] if len(likely) == 1 else None
