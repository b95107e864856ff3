"""The commands that the page has started. Each has a process of its own, so its crash harms no other."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from lfbp_core import LfbpError
from lfbp_core.model.manifest import MANIFEST
from lfbp_deploy.analysis.reporting.page import RESULTS
from lfbp_deploy.apps.cli.commands import FAILED_VERDICT, UNDECIDED
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.memory import Memory
from lfbp_deploy.apps.page.stages import Stages
from lfbp_deploy.options.command_line import as_typed

_MESSAGES, _JOBS = 200, 100  # that are kept
_GRACE = 30.0  # seconds in which a cancelled command may tidy up
_AT_ONCE = ("watch", "calibrate")  # these do not wait in the queue: one never ends, and the other is awaited
_WITH_VERDICT = ("qualify", "analyze")
_ACTIVE = ("waiting", "running", "cancelling")
_KILLED = (
    "It was ended from outside, most likely because the PC ran out of memory. Lower “Memory”, raise “Bin” or close "
    "other programs, and run it again."
)
_CRASHED = "It ended unexpectedly. What it last said is under Command and messages."


@dataclass(frozen=True)
class Order:
    """commands: each is what follows `lfbp`. outputs: what they write, with the main result last.

    settings: those that the commands use.
    """

    kind: str
    title: str
    commands: list[list[str]]
    outputs: list[Path]
    settings: dict[str, Any]

    @property
    def text(self) -> str:
        return "\n".join(map(as_typed, self.commands))


class Record(BaseModel):
    """What a card shows. `request` is what the page sent, and sends anew to run it again."""

    number: int
    kind: str
    title: str
    command: str
    output: str
    settings: dict[str, Any]
    request: dict[str, Any]
    state: str = "waiting"
    started: float | None = None
    ended: float | None = None
    messages: list[dict[str, str]] = []
    verdict: str | None = None
    stamp: str | None = None


def stamp_of(output: Path) -> str | None:
    """It changes when a result is replaced, and is None if there is none."""
    for path in (output / RESULTS, output / MANIFEST, output):
        with suppress(OSError):
            status = path.stat()
            return f"{status.st_mtime_ns} {status.st_size}"
    return None


class Job:
    """One from an earlier start has no `order`."""

    def __init__(self, record: Record, order: Order | None = None) -> None:
        self.record = record
        self.order = order
        self._stages = Stages()
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()

    @property
    def is_active(self) -> bool:
        return self.record.state in _ACTIVE

    def _say(self, level: str, text: str) -> None:
        self.record.messages = [*self.record.messages, {"level": level, "text": text}][-_MESSAGES:]

    def _explain(self, status: int, stray: Any) -> None:
        if self.record.state == "running" and not any(each["level"] == "error" for each in self.record.messages):
            stray.seek(max(0, stray.tell() - 1500))
            said = stray.read().decode(errors="replace").strip()
            self._say("info", f"The exit status was {status}. {said}")
            self._say("error", _KILLED if status in (-9, -15, 15) else _CRASHED)

    def run(self, changed: Callable[[], None]) -> None:
        record = self.record
        try:
            with tempfile.TemporaryFile() as stray:
                status = self._follow(stray)
                status = 0 if record.kind in _WITH_VERDICT and status in (FAILED_VERDICT, UNDECIDED) else status
                if status:
                    self._explain(status, stray)
            if status == 0 and record.kind in _WITH_VERDICT:
                record.verdict = json.loads(Path(record.output, RESULTS).read_bytes()).get("verdict")
        except (OSError, ValueError) as error:
            status = 1
            self._say("info", str(error))
            self._say("error", _CRASHED)
        with self._lock:
            record.ended = time.time()
            record.stamp = stamp_of(Path(record.output))
            record.state = "done" if status == 0 else "failed" if record.state in _ACTIVE[:2] else "cancelled"
        changed()

    def _follow(self, stray: Any) -> int | None:
        record = self.record
        with self._lock:
            if record.state != "waiting" or self.order is None:
                return None
            command = [sys.executable, "-P", "-m", "lfbp_deploy.apps.cli.piped"]  # -P: import nothing from the data
            process = self._process = subprocess.Popen(
                command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=stray
            )
            assert process.stdin and process.stdout
            record.state = "running"
            record.started = time.time()
            process.stdin.write(json.dumps(self.order.commands).encode() + b"\n")
        with process:
            for event in map(json.loads, process.stdout):
                if "stage" in event:
                    self._stages.progress(**event)
                elif event not in record.messages or record.kind == "watch":
                    self._say(**event)
            return process.wait()

    def cancel(self) -> None:
        with self._lock:
            if self.record.state == "waiting":
                self.record.state = "cancelled"
            elif self.record.state == "running" and (process := self._process) and process.stdin:
                self.record.state = "cancelling"
                with suppress(OSError):
                    process.stdin.close()
                timer = threading.Timer(_GRACE, process.kill)
                timer.daemon = True
                timer.start()

    def summary(self) -> dict[str, Any]:
        """A result that has since been replaced or removed no longer counts as done."""
        with self._lock:
            found = self.record.model_dump()
        if found["state"] == "done" and (stamp := stamp_of(Path(found["output"]))) != found["stamp"]:
            found |= {"state": "replaced" if stamp else "missing", "verdict": None}
        seconds = found["started"] and (found["ended"] or time.time()) - found["started"]
        return found | {"seconds": seconds, "progress": self._stages.now() if self.is_active else None}


def _remembered(memory: Memory, folders: Folders) -> list[Job]:
    jobs = []
    for stored in memory.get("jobs", list):
        with suppress(ValidationError, LfbpError):
            record = Record.model_validate(stored)
            folders.inside(record.output)
            if record.state in _ACTIVE:
                record.state = "interrupted"
                record.ended = record.started
            jobs.append(Job(record))
    return jobs


class Jobs:
    def __init__(self, memory: Memory, folders: Folders) -> None:
        self._memory = memory
        self._jobs = _remembered(memory, folders)
        self._count = max((job.record.number for job in self._jobs), default=0)
        self._queue = ThreadPoolExecutor(1)
        self._beside = ThreadPoolExecutor(64)
        self._lock = threading.RLock()
        self._is_closing = False

    def _keep(self) -> None:
        with self._lock:
            if not self._is_closing:  # so what the closing cuts short is remembered as interrupted
                self._memory.keep("jobs", [job.record.model_dump() for job in self._jobs])

    def to_be_written(self) -> set[Path]:
        return {path for job in self._jobs if job.is_active and job.order for path in job.order.outputs}

    def add(self, order: Order, request: dict[str, Any]) -> Job:
        with self._lock:
            if clash := self.to_be_written().intersection(order.outputs):
                raise LfbpError(f"Another job is going to write {clash.pop()}. Choose another name.")
            self._count += 1
            record = Record(
                number=self._count,
                kind=order.kind,
                title=order.title,
                command=order.text,
                output=str(order.outputs[-1]),
                settings=order.settings,
                request=request,
            )
            job = Job(record, order)
            older = self._jobs[:-_JOBS]
            self._jobs = [*(each for each in self._jobs if each.is_active or each not in older), job]
            self._keep()
            (self._beside if order.kind in _AT_ONCE else self._queue).submit(job.run, self._keep)
        return job

    def cancel(self, number: int) -> None:
        for job in self._jobs:
            if job.record.number == number:
                job.cancel()
        self._keep()

    def clear(self, numbers: list[int]) -> None:
        """Forget those that have ended. Their files stay."""
        with self._lock:
            self._jobs = [job for job in self._jobs if job.is_active or job.record.number not in numbers]
            self._keep()

    def summaries(self) -> list[dict[str, Any]]:
        return [job.summary() for job in self._jobs]

    def close(self) -> None:
        self._keep()
        self._is_closing = True
        for job in reversed(self._jobs):  # the waiting ones first, or they would start
            job.cancel()
        self._queue.shutdown()
        self._beside.shutdown()
