"""The loop that every training runs, which loses little when it is stopped."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log

_CHECKPOINT_SECONDS = 20  # as much as a kill may lose


@contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Hold a first Ctrl-C back until the step is whole. A second one stops at once."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked.is_set
        return

    def note(*_: Any) -> None:
        asked.set()
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield asked.is_set
    finally:
        signal.signal(signal.SIGINT, previous)


def take_steps(
    label: str, steps: int, losses: list[float], step: Callable[[], None], save: Callable[[], None]
) -> None:
    """Call `step`, which adds one to `losses`, until there are that many. `save` stores a checkpoint."""
    saved = time.monotonic()
    with progress(label, steps, len(losses)) as advance, _deferred_interrupt() as interrupted:
        while len(losses) < steps:
            step()
            advance(1)
            stopping = interrupted()
            if stopping or time.monotonic() - saved > _CHECKPOINT_SECONDS:
                save()
                saved = time.monotonic()
                log.info("Saved step %d of %d, loss %.4g.", len(losses), steps, np.mean(losses[-10:]))
            if stopping:
                log.info("Run the same command again to resume.")
                raise KeyboardInterrupt
