"""A scan's frames as they are stored, but transposed if need be: whole, in part, or ahead of their use."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property, lru_cache
from typing import Any

from lfbp_core import LfbpError, Scan
from lfbp_core.support.arrays import Array
from lfbp_core.support.threads import thread_count
from lfbp_deploy.pipeline.view import Region

_KEPT_FRAMES = 2  # for each thread


class StoredFrames:
    """Indices count the stored views, of which the first `arrived` are there.

    `whole` keeps the latest frames, since their neighbours need them.
    """

    def __init__(self, scan: Scan, transposed: bool, arrived: float = math.inf) -> None:
        read: Any = scan.read_view
        ahead: dict[int, Future[Array]] = {}
        self.reads_rows = scan.reads_rows and not transposed
        self._read = read
        self._arrived = arrived
        self._ahead = ahead
        self._reader = ThreadPoolExecutor(1, "lfbp-reader")

        @lru_cache(maxsize=_KEPT_FRAMES * thread_count())
        def whole(index: int) -> Array:
            if index >= arrived:
                raise LfbpError(f"View {index} has not arrived yet.")
            future = ahead.pop(index, None)
            frame = future.result() if future and not future.cancel() else read(index)
            return frame.T if transposed else frame

        self.whole: Callable[[int], Array] = whole

    def from_whole(self, index: int, region: Region) -> Array:
        return self.whole(index)[region]

    def from_rows(self, index: int, region: Region) -> Array:
        """The same, for a use that needs few of the rows."""
        if not self.reads_rows or index >= self._arrived:
            return self.from_whole(index, region)
        return self._read(index, rows=region[0])[:, region[1]]

    @cached_property
    def dtype(self) -> Any:
        return self.from_rows(0, (slice(0, 1), slice(0, 1))).dtype

    def read_ahead(self, indices: Sequence[int]) -> None:
        """Start to read these frames in the background, in place of any earlier ones."""
        for index in list(self._ahead):
            if future := self._ahead.pop(index, None):
                future.cancel()
        self._ahead.update({index: self._reader.submit(self._read, index) for index in indices})

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)
        self._ahead.clear()
