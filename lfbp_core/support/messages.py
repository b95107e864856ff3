"""The log through which users are told of assumptions and doubts."""

import logging

log = logging.getLogger("lfbp")


def printable(text: str) -> str:
    """`text` without control characters, which a file name could use to redraw the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)
