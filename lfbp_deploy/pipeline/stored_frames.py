"""A scan's frames as they are stored, but transposed if need be: whole, in part, or ahead of their use."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

from lfbp_core import LfbpError, Scan
from lfbp_core.support.arrays import Array
from lfbp_core.support.threads import thread_count
from lfbp_deploy.formats.readers.rows import RowReader

_KEPT_FRAMES = 2  # for each thread


@dataclass(frozen=True)
class UnreadFrame:
    """Stands for a frame, and reads just the rows that are asked for."""

    read: Callable[[slice], Array]
    shape: tuple[int, ...]

    def __getitem__(self, region: tuple[slice, slice]) -> Array:
        return self.read(region[0])[:, region[1]]


AnyFrame = Array | UnreadFrame


class StoredFrames:
    """Indices count the stored views, of which the first `arrived` are there.

    `whole` keeps the latest frames, since their neighbours need them.
    """

    def __init__(self, scan: Scan, transposed: bool, arrived: float = math.inf) -> None:
        read = scan.read_view
        assert read
        ahead: dict[int, Future[Array]] = {}
        self._read, self._shape, self._transposed, self._arrived = read, scan.shape[1:], transposed, arrived
        self._ahead, self._reader = ahead, ThreadPoolExecutor(1, "lfbp-reader")

        @lru_cache(maxsize=_KEPT_FRAMES * thread_count())
        def whole(index: int) -> Array:
            if index >= arrived:
                raise LfbpError(f"View {index} has not arrived yet.")
            future = ahead.pop(index, None)
            frame = future.result() if future and not future.cancel() else read(index)
            return frame.T if transposed else frame

        self.whole: Callable[[int], Array] = whole

    @cached_property
    def pixel_bytes(self) -> int:
        return self.on_demand(0)[:1, :1].itemsize

    @property
    def reads_rows(self) -> bool:
        return isinstance(self._read, RowReader) and not self._transposed

    def on_demand(self, index: int) -> AnyFrame:
        """For a use that needs few of the rows."""
        if not self.reads_rows or index >= self._arrived:
            return self.whole(index)
        return UnreadFrame(partial(self._read, index), self._shape)

    def read_ahead(self, indices: Sequence[int]) -> None:
        """Start to read these frames in the background, in place of any earlier ones."""
        for index in list(self._ahead):
            if future := self._ahead.pop(index, None):
                future.cancel()
        self._ahead.update({index: self._reader.submit(self._read, index) for index in indices})

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        self._ahead.clear()
