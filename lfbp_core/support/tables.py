"""Tables of numbers and lists of angles, as spreadsheets and scanners save them. No row is ever passed over."""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Float64
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.limits import MAX_TEXT_BYTES
from lfbp_core.support.text import read_text

# What rules a line out as a title: a number, or what a spreadsheet leaves in place of one.
_VALUE = re.compile(r"[^\w]*\d.*|[-+]?(nan|inf|infinity)|n/?a|null|#.*", re.IGNORECASE)
_COMMENT = re.compile(r"#(?!(N/A|[A-Z/0]+[!?])).*")
_LINE_NUMBER = re.compile(r"^\s*\d+\s*:(?!\d\d:)")
_TYPOGRAPHY = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-") | {"\xb0": ""})
_ANGLE_TITLE = re.compile(r"angle|angul|angol|winkel|hoek|theta|omega|\bphi\b|rot|deg|\brad", re.IGNORECASE)
_OTHER_TITLE = re.compile(r"time|zeit|second|index|expos", re.IGNORECASE)
_CLOCK = 1e5  # a column that never falls below this holds times, not angles
_NEARLY_HALF_A_TURN = 170  # degrees
_Split = Callable[[str], list[str]]


class _Line(NamedTuple):
    number: int
    text: str
    numbered: bool


def _is_title(text: str) -> bool:
    if any(map(_VALUE.fullmatch, re.split(r"[\s,;\"]+", text))):
        return False
    return not re.search(r"\d", text) or bool(re.search(r"[^\W\d]{3}", text))


def _read_lines(path: Path) -> tuple[list[str], list[_Line]]:
    """The titles, and the lines of values without their comments and their `1:` numbers."""
    titles: list[str] = []
    lines: list[_Line] = []
    for number, line in enumerate(read_text(path).translate(_TYPOGRAPHY).split("\n"), 1):
        text = _LINE_NUMBER.sub("", _COMMENT.sub("", line)).strip(" \t,;[]")
        if text.strip('"') and (lines or not _is_title(text)):
            lines.append(_Line(number, text, bool(_LINE_NUMBER.match(line))))
        elif not lines and line.strip():
            titles.append(line.strip(" \t,;#"))
    if not lines:
        raise LfbpError(f"{path} holds no numbers.")
    return titles, lines


def _number(cell: str) -> float:
    try:
        value = float(cell.strip(" \t\"'").replace(",", "."))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def _bad_line(path: Path, line: _Line, expected: str) -> LfbpError:
    return LfbpError(f"{path}, line {line.number}: expected {expected}, but found '{line.text[:60]}'.")


def read_numbers(path: Path, columns: int) -> Float64:
    """A `(lines, columns)` table from `.npy` or text."""
    if path.suffix.lower() == ".npy":
        try:
            table = np.load(path, mmap_mode="r", allow_pickle=False)
            if table.nbytes > MAX_TEXT_BYTES or table.size != len(table) * columns:
                raise ValueError(f"its shape is {table.shape}")
            return np.array(table, dtype=np.float64).reshape(-1, columns)
        except (OSError, ValueError, TypeError, EOFError) as error:
            raise LfbpError(f"{path} does not hold {columns} number(s) per view: {error}.") from error
    rows = []
    for line in _read_lines(path)[1]:
        rows.append([_number(cell) for cell in re.split(r"[\s,;\"]+", line.text) if cell])
        if len(rows[-1]) != columns or np.isnan(rows[-1]).any():
            raise _bad_line(path, line, f"{columns} number(s), written with a decimal point")
    return np.array(rows)


def _counts_up(column: Float64) -> bool:
    steps = np.diff(column)
    return bool(column[0] in (0, 1) and not (column % 1).any() and (steps > 0).all() and np.median(steps) == 1)


def _pairs_are_columns(path: Path, texts: list[str]) -> bool:
    """Whether lines such as `1,15` hold two whole numbers, rather than one number with a decimal comma."""
    pairs = [text.split(",") for text in texts]
    if any(len(pair) != 2 or re.match(r"0\d", pair[1]) for pair in pairs):
        return False
    first, second = np.array([[_number(cell) for cell in pair] for pair in pairs]).T
    steps = np.diff(second)
    numbered = _counts_up(first)
    if (second < 0).any() or (((steps > 0).all() or (steps < 0).all()) and (numbered or len(pairs) > 10)):
        return True
    if numbered and len({len(pair[1]) for pair in pairs}) > 1:
        raise LfbpError(
            f"{path} could hold numbered angles, or angles with decimal commas. "
            "Add the title line 'index,angle', or use decimal points."
        )
    return False


def _splitter(path: Path, titles: list[str], lines: list[_Line]) -> _Split:
    texts = [line.text for line in lines]
    everything = "\n".join(texts)
    for separator in (";", r"\t+", r" *, +"):
        if re.search(separator, everything):
            return re.compile(separator).split
    if "," in everything and (
        re.search(r'[."]|,[^\s,]*,|[^\W\d_eE]', everything)
        or (len(lines) == 1 and " " not in everything)
        or (titles and "," in titles[-1] and all("," in text for text in texts))
        or (" " not in everything and _pairs_are_columns(path, texts))
    ):
        return lambda text: next(csv.reader([text]))
    return lambda text: re.split(r"\s+(?![(\[])", text)


def _spans_a_turn(column: Float64) -> bool:
    """Whether the values span a whole turn or half a turn, with or without the last step."""
    span = float(np.ptp(column))
    return any(
        abs(each / whole - 1) < 0.005 for each in (span, span * (1 + 1 / (len(column) - 1))) for whole in (180, 360)
    )


def _angle_column(path: Path, titles: list[list[str]], table: Float64) -> int:
    names = next((names for names in reversed(titles) if len(names) == table.shape[1]), [""] * table.shape[1])
    if len(named := [at for at, name in enumerate(names) if _ANGLE_TITLE.search(name)]) == 1:
        return named[0]
    columns = {at: column for at, column in enumerate(table.T) if not _OTHER_TITLE.search(names[at])}
    varying = [at for at, column in columns.items() if np.ptp(column) > 0 and column.min() < _CLOCK]
    if len(varying) > 1 and _counts_up(columns[varying[0]]):
        # Angles in whole degrees look like an index, so one is dropped only if another column looks like angles.
        rest = max(float(np.ptp(columns[at])) for at in varying[1:])
        is_index = rest > _NEARLY_HALF_A_TURN or not _spans_a_turn(columns[varying[0]])
        varying = varying[1:] if is_index else []
    if len(varying) > 1:
        varying = [at for at in varying if _spans_a_turn(columns[at])]
    if len(varying) != 1:
        raise LfbpError(f"It is not clear which column of {path} holds the angles. Give it the title 'angle'.")
    return varying[0]


def read_angles(path: Path) -> Float64:
    """`(views,)`, from `.npy`, from one line of text, or from the column that holds them."""
    if path.suffix.lower() == ".npy":
        return read_numbers(path, 1)[:, 0]
    titles, lines = _read_lines(path)
    split = _splitter(path, titles, lines)
    rows = [[_number(cell) for cell in split(line.text)] for line in lines]
    if len(rows) == 1:
        lines = lines * len(rows[0])
        rows = [[value] for value in rows[0]]
    width = int(np.median([len(row) for row in rows]))
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width:
            raise _bad_line(path, line, "an angle" if width == 1 else f"{width} values like the other lines")
    table = np.array(rows)
    if (mixed := np.isnan(table) & ~np.isnan(table).all(axis=0)).any():
        raise _bad_line(path, lines[int(mixed.any(axis=1).argmax())], "a number in each column of numbers")
    names = re.split(r"[,;\t]+", titles[-1]) if titles and len(set(lines)) > 1 else []
    if next((at for at, name in enumerate(names) if _ANGLE_TITLE.search(name)), 0) >= width + lines[0].numbered:
        raise LfbpError(f"{path}: the column of angles is empty.")
    angles = table[:, 0 if width == 1 else _angle_column(path, [split(title) for title in titles], table)]
    if np.isnan(angles).any():
        raise _bad_line(path, lines[int(np.isnan(angles).argmax())], "an angle")
    return np.asarray(angles)
