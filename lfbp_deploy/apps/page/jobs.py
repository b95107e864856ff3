"""The commands that the page has started. Each has a process of its own, so its crash harms no other."""

import json
import subprocess
import sys
import tempfile
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_deploy.apps.cli.commands import FAILED_VERDICT
from lfbp_deploy.apps.page.stages import Stages
from lfbp_deploy.options.command_line import as_typed

_MESSAGES, _GRACE = 200, 30.0  # seconds in which a cancelled command may tidy up
_AT_ONCE = ("watch", "calibrate")  # these do not wait in the queue: one never ends, and the other is awaited


@dataclass(frozen=True)
class Order:
    """commands: each is what follows `lfbp`. outputs: what they write, with the main result last."""

    kind: str
    title: str
    commands: list[list[str]]
    outputs: list[Path]

    @property
    def text(self) -> str:
        return "\n".join(map(as_typed, self.commands))


class Job:
    def __init__(self, number: int, order: Order) -> None:
        self.number = number
        self.order = order
        self.state = "waiting"
        self._stages = Stages()
        self._messages = deque[dict[str, str]](maxlen=_MESSAGES)
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = threading.Lock()
        self._times = list[float]()
        self._verdict = None

    @property
    def is_active(self) -> bool:
        return self.state in ("waiting", "running", "cancelling")

    def run(self) -> None:
        try:
            with tempfile.TemporaryFile() as stray:
                status = self._follow(stray)
                status = 0 if (self.order.kind, status) == ("qualify", FAILED_VERDICT) else status
                if (
                    status
                    and self.state == "running"
                    and not any(each["level"] == "error" for each in self._messages)
                ):
                    stray.seek(max(0, stray.tell() - 1500))
                    said = stray.read().decode(errors="replace").strip()
                    self._messages.append({"level": "error", "text": f"It ended with the status {status}. {said}"})
            if status == 0 and self.order.kind == "qualify":
                self._verdict = json.loads((self.order.outputs[-1] / "results.json").read_bytes())["verdict"]
        except (OSError, ValueError) as error:
            status = 1
            self._messages.append({"level": "error", "text": str(error)})
        with self._lock:
            self._times.append(time.monotonic())
            self.state = (
                "done" if status == 0 else "failed" if self.state in ("waiting", "running") else "cancelled"
            )

    def _follow(self, stray: Any) -> int | None:
        with self._lock:
            if self.state != "waiting":
                return None
            command = [sys.executable, "-P", "-m", "lfbp_deploy.apps.cli.piped"]  # -P: import nothing from the data
            process = self._process = subprocess.Popen(
                command, 0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=stray
            )
            assert process.stdin and process.stdout
            self.state = "running"
            self._times = [time.monotonic()]
            process.stdin.write(json.dumps(self.order.commands).encode() + b"\n")
        with process:
            for event in map(json.loads, process.stdout):
                if "stage" in event:
                    self._stages.progress(**event)
                elif event not in self._messages or self.order.kind == "watch":
                    self._messages.append(event)
            return process.wait()

    def cancel(self) -> None:
        with self._lock:
            if self.state == "waiting":
                self.state = "cancelled"
            elif self.state == "running" and (process := self._process) and process.stdin:
                self.state = "cancelling"
                with suppress(OSError):
                    process.stdin.close()
                timer = threading.Timer(_GRACE, process.kill)
                timer.daemon = True
                timer.start()

    def summary(self) -> dict[str, Any]:
        order = self.order
        times = [*self._times, time.monotonic()]
        return {
            "number": self.number,
            "kind": order.kind,
            "title": order.title,
            "command": order.text,
            "output": str(order.outputs[-1]),
            "state": self.state,
            "progress": self._stages.now() if self.is_active else None,
            "seconds": times[1] - times[0] if self._process else None,
            "messages": list(self._messages),
            "verdict": self._verdict,
        }


class Jobs:
    def __init__(self) -> None:
        self._jobs: list[Job] = []
        self._queue = ThreadPoolExecutor(1)
        self._beside = ThreadPoolExecutor(64)
        self._lock = threading.Lock()

    def add(self, order: Order) -> Job:
        with self._lock:
            taken = {path for job in self._jobs if job.is_active for path in job.order.outputs}
            if clash := taken.intersection(order.outputs):
                raise LfbpError(f"Another job is going to write {clash.pop()}. Choose another name.")
            job = Job(len(self._jobs) + 1, order)
            self._jobs.append(job)
            (self._beside if order.kind in _AT_ONCE else self._queue).submit(job.run)
        return job

    def cancel(self, number: int) -> None:
        for job in self._jobs:
            if job.number == number:
                job.cancel()

    def summaries(self) -> list[dict[str, Any]]:
        return [job.summary() for job in self._jobs]

    def close(self) -> None:
        for job in reversed(self._jobs):  # the waiting ones first, or they would start
            job.cancel()
        self._queue.shutdown()
        self._beside.shutdown()
