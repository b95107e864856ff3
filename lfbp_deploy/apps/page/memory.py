"""What the page remembers from one tab, and one start, to the next."""

import json
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.messages import log
from lfbp_core.support.staging import staged
from lfbp_core.support.text import read_json

NAME = ".lfbp-page.json"
_VERSION = 1


class Memory:
    """Some named values, in a file in `folder`. Anyone may have edited it, so they are checked like any request."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / NAME
        self._values: dict[str, Any] = {}
        self._lock = threading.Lock()
        self._has_failed = False
        with suppress(LfbpError):
            stored = read_json(self._path)
            self._values = stored if isinstance(stored, dict) and stored.get("version") == _VERSION else {}
        if not self._values and self._path.exists():
            log.warning("%s cannot be read, so the page starts afresh.", self._path)

    def get(self, name: str, kind: type) -> Any:
        value = self._values.get(name)
        return value if isinstance(value, kind) else kind()

    def keep(self, name: str, value: Any) -> None:
        with self._lock:
            if self._values.get(name) == value:
                return
            self._values |= {"version": _VERSION, name: value}
            try:
                with staged(self._path, overwrite=True) as path:
                    path.write_text(json.dumps(self._values), encoding="ascii")
            except (LfbpError, OSError) as error:
                if not self._has_failed:
                    log.warning("The page will forget its state when it stops. %s", error)
                self._has_failed = True
