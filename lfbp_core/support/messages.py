"""The log through which users are told of assumptions and doubts."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

log = logging.getLogger("lfbp")


def printable(text: str) -> str:
    """`text` without control characters, which a file name could use to redraw the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)


@contextmanager
def _filtered(passes: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Filter the messages of this thread alone."""
    thread = threading.get_ident()

    def check(record: logging.LogRecord) -> bool:
        return record.thread != thread or passes(record)

    log.addFilter(check)
    try:
        yield
    finally:
        log.removeFilter(check)


def quietly() -> AbstractContextManager[None]:
    """Drop the messages of work that only repeats what has been reported."""
    return _filtered(lambda record: False)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """A list that gets each warning as it is logged. One that is already in it is not logged again."""
    warnings: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        is_new = record.getMessage() not in warnings
        warnings.extend([record.getMessage()] * is_new)
        return is_new

    with _filtered(note):
        yield warnings
