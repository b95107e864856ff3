"""How far a piece of work has come, and how long its present stage will still take."""

import time
from typing import Any

from lfbp_deploy import Listener

_LEAST_SECONDS = 1.0  # over less, a rate says little


class Stages(Listener):
    def __init__(self) -> None:
        self._open: dict[str, tuple[int, int, int, float, float]] = {}

    def progress(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        first, started = self._open[stage][2:4] if stage in self._open else (done, now)
        stages = self._open | {stage: (done, total, first, started, now)}
        self._open = {name: each for name, each in stages.items() if each[0] < each[1]}  # anew, as others read it

    def now(self) -> dict[str, Any] | None:
        """The outermost stage, since the others repeat within it."""
        for stage, (done, total, first, started, latest) in self._open.items():
            left = None
            if done > first and latest - started > _LEAST_SECONDS:
                left = max(0.0, (total - done) * (latest - started) / (done - first) - (time.monotonic() - latest))
            return {"stage": stage, "share": done / total, "seconds_left": left}
        return None
