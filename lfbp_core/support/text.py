"""Text files as people and Windows save them."""

import codecs
import re
from pathlib import Path

import numpy as np

from lfbp_core.support.arrays import Float64
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.limits import MAX_TEXT_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


# What rules a line out as a title: a number, or what a spreadsheet leaves in place of one.
_VALUE = re.compile(r"[-+(]?[.\d].*|[-+]?(nan|inf|infinity)|n/?a|null|#.*", re.IGNORECASE)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw[1::2].count(0) > len(raw) // 4:
        return "utf-16-le"
    return "utf-16-be" if raw[::2].count(0) > len(raw) // 4 else "utf-8"


def read_text(path: Path) -> str:
    """The file's text, with `\\n` line endings and plain spaces."""
    try:
        with path.open("rb") as file:
            raw = file.read(min(path.stat().st_size or MAX_TEXT_BYTES, MAX_TEXT_BYTES) + 1)
    except OSError as error:
        raise LfbpError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > MAX_TEXT_BYTES:
        raise LfbpError(f"{path} is larger than {MAX_TEXT_BYTES // 2**20} MB, the limit for a text file.")
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise LfbpError(f"{path} is cut short or is not text. Save it again as UTF-8.") from error
        # Keys and numbers are ASCII in every code page, so a wrong guess only garbles comments.
        text = raw.decode("cp1252", errors="replace")
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x00\x1a")
    if "\x00" in text:
        raise LfbpError(f"{path} is not a text file.")
    return text.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-")


def read_numbers(path: Path, columns: int) -> Float64:
    """A `(lines, columns)` table from `.npy` or text. A title line and `1:` line numbers are skipped."""
    if path.suffix.lower() == ".npy":
        try:
            table = np.load(path, mmap_mode="r", allow_pickle=False)
            if table.nbytes > MAX_TEXT_BYTES or table.size != len(table) * columns:
                raise ValueError(f"its shape is {table.shape}")
            return np.array(table, dtype=np.float64).reshape(-1, columns)
        except (OSError, ValueError, TypeError, EOFError) as error:
            raise LfbpError(f"{path} does not hold {columns} number(s) per view: {error}.") from error
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        content = re.sub(r"^\s*\d+\s*:", "", re.sub(r"#(?!(N/A|[A-Z/0]+[!?])).*", "", line))
        cells = [cell for cell in re.split(r"[\s,;\"]+", content) if cell]
        if not cells or (not rows and not any(map(_VALUE.fullmatch, cells))):
            continue
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            row = []
        if len(row) != columns or not np.isfinite(row).all():
            raise LfbpError(
                f"{path}, line {number}: expected {columns} number(s), written with a decimal point, "
                f"but found '{line.strip()[:60]}'."
            )
        rows.append(row)
    if not rows:
        raise LfbpError(f"{path} holds no numbers.")
    return np.array(rows)
