"""How far a piece of work has come, and how long its present stage will still take."""

import time
from typing import Any, NamedTuple

from lfbp_deploy import Listener

_LEAST_SECONDS = 1.0  # over less, a rate says little


class _Stage(NamedTuple):
    done: int
    total: int
    done_at_start: int
    started: float
    latest: float


class Stages(Listener):
    def __init__(self) -> None:
        self._open: dict[str, _Stage] = {}

    def progress(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        before = self._open.get(stage) or _Stage(done, total, done, now, now)
        stages = self._open | {stage: before._replace(done=done, total=total, latest=now)}
        # A new dict, since other threads read the old one.
        self._open = {name: each for name, each in stages.items() if each.done < each.total}

    def now(self) -> dict[str, Any] | None:
        """The outermost stage, since the others repeat within it."""
        for stage, (done, total, first, started, latest) in self._open.items():
            left = None
            if done > first and latest - started > _LEAST_SECONDS:
                left = max(0.0, (total - done) * (latest - started) / (done - first) - (time.monotonic() - latest))
            return {"stage": stage, "share": done / total, "seconds_left": left}
        return None
