"""Reads some rows of a view without the rest, from files that store their pixels uncompressed."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.support.arrays import Array

ALL_ROWS = slice(None)


@dataclass(frozen=True)
class StoredPixels:
    """An image `(rows, columns)` that lies in one piece in a file, from byte `offset` on."""

    path: Path
    offset: int
    shape: tuple[int, int]
    dtype: np.dtype[Any]

    def read(self, rows: slice = ALL_ROWS) -> Array:
        # Plain reads: a mapped file counts against the memory budget, and crashes the process if it is cut short.
        wanted = range(self.shape[0])[rows]
        line = self.shape[1] * self.dtype.itemsize
        image = np.empty((len(wanted), self.shape[1]), self.dtype)
        target = image.reshape(-1).view(np.uint8).data
        size = image.nbytes if wanted.step == 1 else line
        with self.path.open("rb", buffering=0) as file:
            for row, start in zip(wanted, range(0, image.nbytes, max(1, size)), strict=False):
                file.seek(self.offset + row * line)
                done = start
                while done < start + size:
                    if not (count := file.readinto(target[done : start + size])):
                        raise ValueError("it ends before its last pixel")
                    done += count
        return image
