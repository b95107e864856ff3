"""Runs commands for the page, in a process of their own, and reports on them in lines of JSON.

The first line of its input lists the commands. The end of its input stops them as Ctrl-C would, so that none
outlives the page's server.
"""

import _thread
import json
import logging
import os
import threading
import time
from typing import Any, BinaryIO, TextIO

from lfbp_core.support.listening import Listener
from lfbp_core.support.messages import log
from lfbp_deploy.apps.cli.main import end_process, prepare_process, run

_PAUSE = 0.1  # seconds between two reports on one stage


class _Reporter(Listener, logging.Handler):
    def __init__(self, pipe: TextIO) -> None:
        logging.Handler.__init__(self)
        self._pipe = pipe
        self._last = 0.0
        self._sending = threading.Lock()

    def _send(self, **event: Any) -> None:
        with self._sending:
            try:
                print(json.dumps(event), file=self._pipe, flush=True)
            except OSError:  # the server has gone
                self.cancel()

    def emit(self, record: logging.LogRecord) -> None:
        self._send(level=record.levelname.lower(), text=record.getMessage())

    def progress(self, stage: str, done: int, total: int) -> None:
        if done in (0, total) or time.monotonic() > self._last + _PAUSE:
            self._last = time.monotonic()
            self._send(stage=stage, done=int(done), total=int(total))


def _stop_at_end_of(orders: BinaryIO) -> None:
    orders.read()
    _thread.interrupt_main()


def main() -> None:
    # The pipes get numbers of their own. So no library prints into them, and on Windows, none waits for the input.
    orders, pipe = os.fdopen(os.dup(0), "rb", buffering=0), os.fdopen(os.dup(1), "w", encoding="ascii")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    commands = json.loads(orders.readline())
    prepare_process()
    threading.Thread(target=_stop_at_end_of, args=[orders], daemon=True).start()
    reporter = _Reporter(pipe)
    log.addHandler(reporter)
    with reporter:
        end_process(next(filter(None, map(run, commands)), 0))


if __name__ == "__main__":
    main()
