"""Arrays in scratch files, read back in parts. Plain reads and writes keep them out of the process's memory."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Indices
from lfbp_core.support.files import cause_of
from lfbp_core.support.leftovers import hidden_folder


@dataclass(frozen=True)
class ArrayFile:
    """Images (n, rows, columns): views, or the slices of a volume."""

    path: Path
    shape: tuple[int, int, int]
    dtype: str = "float32"

    @property
    def size(self) -> int:
        return self._offset(self.shape[0], 0)

    def create(self) -> None:
        with self.path.open("wb") as file:
            file.truncate(self.size)

    def _offset(self, view: int, row: int) -> int:
        return np.dtype(self.dtype).itemsize * (int(view) * self.shape[1] + row) * self.shape[2]

    def write(self, indices: Iterable[int], views: Array, first_row: int = 0) -> None:
        with self.path.open("r+b") as file:
            for index, view in zip(indices, views, strict=True):
                file.seek(self._offset(index, first_row))
                file.write(np.ascontiguousarray(view).data)

    def read(self, indices: Indices | range, rows: slice = slice(None)) -> Array:
        start, stop, _ = rows.indices(self.shape[1])
        views = np.empty((len(indices), stop - start, self.shape[2]), dtype=self.dtype)
        with self.path.open("rb") as file:
            for index, view in zip(indices, views, strict=True):
                file.seek(self._offset(index, start))
                if file.readinto(view.data) != view.nbytes:
                    raise OSError(f"the scratch file {self.path} was cut short")
        return views

    def __getitem__(self, region: tuple[slice, slice]) -> Array:
        return self.read(range(self.shape[0])[region[0]], region[1])

    def __setitem__(self, region: tuple[slice, slice], values: Array) -> None:
        self.write(range(self.shape[0])[region[0]], values, region[1].start or 0)


@contextmanager
def scratch_folder(output: Path) -> Iterator[Path]:
    """Beside the output, since the system's temporary folder is often small, or is itself in memory."""
    cause = None
    try:
        with hidden_folder(output) as folder:
            try:
                yield folder
            except OSError as error:
                cause = cause_of(error, output)
                raise
    except OSError as error:
        raise LfbpError(f"Cannot write beside {output}: {cause or cause_of(error, output)}.") from error
