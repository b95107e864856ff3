"""The terminal: plain lines and progress bars on standard error."""

import logging
import sys
import time
from typing import Any

from lfbp_core.support.listening import Listener
from lfbp_core.support.messages import log, printable

_LOG_SECONDS = 30


class _Printer(logging.Handler):
    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        repeated = record.getMessage() == self.last
        self.last = record.getMessage()
        if repeated and record.levelno == logging.WARNING:  # each graph or rival can find the same fault
            return
        prefix = f"{record.levelname.title()}: " if record.levelno >= logging.WARNING else ""
        print(printable(prefix + record.getMessage()), file=sys.stderr, flush=True)


def show_messages() -> None:
    log.handlers = [*(handler for handler in log.handlers if not isinstance(handler, _Printer)), _Printer()]
    log.setLevel(logging.INFO)


class ProgressBars(Listener):
    """One bar for each stage that is under way, if a person is watching. A log gets a line now and then."""

    def __init__(self) -> None:
        self._display: Any = None
        self._bars: dict[str, Any] = {}
        self._logged = time.monotonic()

    def progress(self, stage: str, done: int, total: int) -> None:
        if not sys.stderr.isatty():
            if done and time.monotonic() > self._logged + _LOG_SECONDS:
                self._logged = time.monotonic()
                log.info("%s: %d of %d.", stage, done, total)
            return
        from rich.console import Console
        from rich.progress import Progress

        self._display = self._display or Progress(console=Console(stderr=True), transient=True)
        if stage not in self._bars:
            self._display.start()
            self._bars[stage] = self._display.add_task(stage)
        self._display.update(self._bars[stage], total=total, completed=done)
        if done >= total:
            self._display.remove_task(self._bars.pop(stage))
        if not self._bars:
            self._display.stop()

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.stop()
        super().__exit__()
