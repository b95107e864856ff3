"""Progress, results and cancelling, for whoever has started a piece of work."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self

Advance = Callable[[int], None]
# A sound image leaves the noise, and what no voxel grid explains: up to 2% on the scans that were tried.
_NOISE_ALLOWED, _SIGNAL_ALLOWED = 2.0, 0.03


class Cancelled(BaseException):
    """Raised by a call whose `Listener` was cancelled. Like Ctrl-C, it leaves no half-written output."""


@dataclass(frozen=True)
class DataConsistency:
    """How well the projection of an image matches its scan.

    residual, noise, signal: each an RMS of slightly smoothed line integrals, behind the object.
    likely_cause: a sentence, if the image does not explain the scan and the residual shows why.
    """

    residual: float
    noise: float
    signal: float
    likely_cause: str = ""

    @property
    def explains_scan(self) -> bool:
        return self.residual <= math.hypot(_NOISE_ALLOWED * self.noise, _SIGNAL_ALLOWED * self.signal)

    def __str__(self) -> str:
        ratios = [f"{self.residual / self.noise:.2g} times the noise"] if self.noise else []
        ratios += [f"{self.residual / self.signal:.1%} of the signal"] if self.signal else []
        return f"{self.residual:.3g}" + (f", which is {' and '.join(ratios)}" if ratios else "")


_LISTENERS: ContextVar[tuple["Listener", ...]] = ContextVar("listeners", default=())


class Listener:
    """Follows the calls of lfbp that this thread makes inside `with listener:`. Subclass it to show progress."""

    consistency: DataConsistency | None = None
    """That of the latest image from total variation or from a model with passes."""
    _cancelled = False

    def progress(self, stage: str, done: int, total: int) -> None:
        """Called as a stage starts, as it advances and as it ends. Stages can nest, and any thread may call."""

    def cancel(self) -> None:
        """Make the work raise `Cancelled` at its next step. Any thread may call this."""
        self._cancelled = True

    def __enter__(self) -> Self:
        _LISTENERS.set((*_LISTENERS.get(), self))
        return self

    def __exit__(self, *_: object) -> None:
        _LISTENERS.set(_LISTENERS.get()[:-1])


def stop_if_cancelled(listeners: tuple[Listener, ...] | None = None) -> None:
    if any(listener._cancelled for listener in listeners or _LISTENERS.get()):  # noqa: SLF001
        raise Cancelled


def report_consistency(consistency: DataConsistency) -> None:
    for listener in _LISTENERS.get():
        listener.consistency = consistency


@contextmanager
def progress(stage: str, total: int, done: int = 0, *, shown: bool = True) -> Iterator[Advance]:
    """Gives a function to call with each count of items that is finished. It also is where work is cancelled."""
    listeners, lock = _LISTENERS.get(), threading.Lock()

    def tell(count: int) -> None:
        nonlocal done
        with lock:
            done += count
            for listener in listeners if shown else ():
                listener.progress(stage, done, total)

    def advance(count: int) -> None:
        tell(count)
        stop_if_cancelled(listeners)

    advance(0)
    yield advance
    if done < total:
        tell(total - done)
