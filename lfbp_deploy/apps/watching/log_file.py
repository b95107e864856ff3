"""`watch.log`: one line for each message."""

import logging
import sys
from contextlib import suppress
from pathlib import Path

from lfbp_core.support.files import cause_of
from lfbp_core.support.messages import printable


class LogFile(logging.Handler):
    """The file is opened for each line, so that logging goes on once a full disk has room again."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self._path = path
        self._failing = False

    def emit(self, record: logging.LogRecord) -> None:
        try:
            with self._path.open("a", encoding="utf-8") as file:
                print(printable(self.format(record)).replace("\n", "\\n"), file=file)
            self._failing = False
        except OSError as error:
            if not self._failing:
                with suppress(OSError):
                    print(
                        printable(f"Warning: Cannot write {self._path}: {cause_of(error, self._path)}."),
                        file=sys.stderr,
                    )
            self._failing = True
