"""What the user is told while work goes on. It all goes to standard error, as plain text."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("lfbp")
Advance = Callable[[int], None]


def printable(text: str) -> str:
    """`text` without control characters, which a file name could use to redraw the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)


class _Printer(logging.Handler):
    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        repeated, self.last = record.getMessage() == self.last, record.getMessage()
        if repeated and record.levelno == logging.WARNING:  # each graph or rival can find the same fault
            return
        prefix = f"{record.levelname.title()}: " if record.levelno >= logging.WARNING else ""
        print(printable(prefix + record.getMessage()), file=sys.stderr, flush=True)


def show_messages() -> None:
    log.handlers = [*(handler for handler in log.handlers if not isinstance(handler, _Printer)), _Printer()]
    log.setLevel(logging.INFO)


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Advance]:
    """A progress bar, if a person is watching."""
    if not (sys.stderr.isatty() and log.isEnabledFor(logging.INFO)):
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda count: bar.advance(task, count)
