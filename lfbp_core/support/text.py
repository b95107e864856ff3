"""Text files as people and Windows save them."""

import json
import re
from pathlib import Path
from typing import Any

from charset_normalizer import from_bytes

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.limits import MAX_TEXT_BYTES, check_nesting

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def _unusual_characters(text: str) -> int:
    """Keys and numbers are ASCII. The library's own ranking is for prose, and misreads short files of them."""
    return len(re.sub(r"[\t-~]+", "", text.rstrip("\x00")))


def read_text(path: Path) -> str:
    """The file's text, with `\\n` line endings and plain spaces."""
    try:
        with path.open("rb") as file:
            raw = file.read(min(path.stat().st_size or MAX_TEXT_BYTES, MAX_TEXT_BYTES) + 1)
    except OSError as error:
        raise LfbpError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > MAX_TEXT_BYTES:
        raise LfbpError(f"{path} is larger than {MAX_TEXT_BYTES // 2**20} MB, the limit for a text file.")
    matches = from_bytes(raw, cp_isolation=_ENCODINGS, threshold=100, preemptive_behaviour=False)
    # The library can file a code page under UTF-16, as a submatch, though their texts differ.
    decodings = [str(each) for match in matches for each in (match, *match.submatch)]
    text = min(decodings, key=_unusual_characters)
    text = re.sub(r"\r+\n|\r", "\n", text).rstrip("\x00\x1a")
    if "\x00" in text:
        raise LfbpError(f"{path} is cut short, or is not a text file.")
    return text.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-")


def read_json(path: Path) -> Any:
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise LfbpError(f"{path} is not valid JSON: {error}.") from error
    check_nesting(content, str(path))
    return content
