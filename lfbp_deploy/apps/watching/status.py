"""What the watcher is doing, in a file that any other program can read."""

import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from lfbp_core import LfbpError
from lfbp_core.support.leftovers import may_be_running, this_process
from lfbp_core.support.staging import staged
from lfbp_core.support.text import read_json
from lfbp_deploy.apps.watching.ledger import FOLDER

State = Literal["waiting", "working", "done", "doubtful", "failed"]
_NAME = f"{FOLDER}/status.json"


def _stored(outputs: Path) -> dict[str, Any]:
    with suppress(LfbpError, KeyError, TypeError, ValueError):
        content = read_json(outputs / _NAME)
        keys = ("scan", "state", "volume", "reasons", "since")
        rows = [{key: row[key] for key in (*keys, *row.keys() & {"analysis"})} for row in content["scans"]]
        running = bool(content["process"]) and may_be_running(content["process"])
        problem = {"problem": content["problem"]} if content.get("problem") else {}
        return {"running": running, "folder": content["folder"], "scans": rows, **problem}
    return {"running": False, "folder": None, "scans": []}


def read_status(outputs: Path) -> dict[str, Any]:
    stored = _stored(outputs)
    running = stored["running"]
    for row in stored["scans"]:
        row["volume"] = row["volume"] and str(outputs / row["volume"])
        row["state"] = "waiting" if row["state"] == "working" and not running else row["state"]
        if row.get("analysis", {}).get("report"):
            row["analysis"]["report"] = str(outputs / row["analysis"]["report"])
        if row["volume"] and not Path(row["volume"]).exists():
            gone = f"Its volume, {Path(row['volume']).name}, has been moved or deleted."
            row.update(state="missing", volume=None, reasons=[gone])
    return stored


class Status:
    def __init__(self, folder: Path, outputs: Path) -> None:
        self._folder = str(folder.resolve())
        self._outputs = outputs
        self._written: dict[str, Any] | None = None
        self.problem = ""  # what stops the watcher from seeing its folder
        self._process = this_process()
        self._rows = {row["scan"]: row for row in _stored(outputs)["scans"]}

    def set(
        self,
        scan: str,
        state: State,
        volume: str | None = None,
        reasons: Sequence[str] = (),
        analysis: Mapping[str, Any] | None = None,
    ) -> None:
        row: dict[str, Any] = {"scan": scan, "state": state, "volume": volume, "reasons": list(reasons)}
        row |= {"analysis": analysis} if analysis else {}
        if not row.items() <= self._rows.get(scan, {}).items():
            self._rows[scan] = {**row, "since": datetime.now(UTC).isoformat(timespec="seconds")}

    def add(self, scan: str) -> None:
        if scan not in self._rows:
            self.set(scan, "waiting")

    def forget_all_but(self, scans: Collection[str]) -> None:
        """A scan that has been moved away stays listed for as long as its volume is there."""
        self._rows = {
            name: row
            for name, row in self._rows.items()
            if name in scans or (row["volume"] and (self._outputs / row["volume"]).exists())
        }

    def write(self, *, running: bool = True) -> None:
        """Only if anything has changed. A row is replaced and never edited, so comparing them is quick."""
        process = self._process if running else None
        content = {
            "folder": self._folder,
            "process": process,
            "problem": self.problem,
            "scans": [*self._rows.values()],
        }
        if content != self._written or not (self._outputs / _NAME).exists():
            with suppress(LfbpError):  # a full disk is reported for the volume
                with staged(self._outputs / _NAME, overwrite=True) as path:
                    path.write_text(json.dumps(content), encoding="ascii")
                self._written = content
