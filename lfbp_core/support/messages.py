"""The log through which users are told of assumptions and doubts."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("lfbp")
_NOTED: ContextVar[list[str] | None] = ContextVar("warnings", default=None)


def printable(text: str) -> str:
    """`text` without control characters, which a file name could use to redraw the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)


def warn(message: str, *values: object) -> None:
    """Log a warning that the image may be wrong. Unlike `log.warning`, it goes into the provenance too."""
    text, noted = message % values if values else message, _NOTED.get()
    if noted is not None:
        if text in noted:
            return
        noted.append(text)
    log.warning("%s", text)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """A list that gets each text of `warn`, whatever the log's level. One that is in it is not logged again."""
    token = _NOTED.set(warnings := list[str]())
    try:
        yield warnings
    finally:
        _NOTED.reset(token)


def noted_warnings() -> list[str]:
    """Those of the innermost `noting_warnings`, so far."""
    return list(_NOTED.get() or ())


@contextmanager
def quietly() -> Iterator[None]:
    """Drop this thread's messages, for work that only repeats what has been reported."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(passes)
    try:
        with noting_warnings():
            yield
    finally:
        log.removeFilter(passes)
