"""Text files as people and Windows save them."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.limits import MAX_TEXT_BYTES, check_nesting

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def read_json(path: Path) -> Any:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise LfbpError(f"{path} is not valid JSON: {error}.") from error
    check_nesting(content, str(path))
    return content
