"""The terminal: plain lines and progress bars on standard error."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lfbp_core.support.messages import log, printable

Advance = Callable[[int], None]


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
