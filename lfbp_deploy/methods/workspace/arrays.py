"""Stacks of images that need not fit in memory: the views of a scan, or the slices of a volume."""

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.files import cause_of, remove
from lfbp_core.support.leftovers import hidden_folder
from lfbp_core.support.threads import parallel_map, shares
from lfbp_core.truncation.silhouette import ReadViews

Region = slice | tuple[slice, slice]  # some images, and perhaps only some of their rows
Shape = tuple[int, ...]
_SHARED_BYTES = 2**22


class Stack(Protocol):
    """Images (n, rows, columns) that can be read in parts. A NumPy array is one."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, region: Region, /) -> Float32: ...


class WritableStack(Stack, Protocol):
    def __setitem__(self, region: Region, values: Array, /) -> None: ...


def _bounds(region: Region, shape: Shape) -> tuple[slice, slice]:
    parts = region if isinstance(region, tuple) else (region, slice(None))
    images, rows = (slice(*part.indices(size)[:2]) for part, size in zip(parts, shape, strict=False))
    return images, rows


def reader_of(views: Stack) -> ReadViews:
    return lambda indices: np.concatenate([views[index : index + 1] for index in indices])


@dataclass(frozen=True)
class Computed:
    """A stack that is never stored: `compute` gives any run of its images when they are asked for."""

    shape: Shape
    compute: Callable[[slice], Float32]

    def __getitem__(self, region: Region) -> Float32:
        images, rows = _bounds(region, self.shape)
        return self.compute(images)[:, rows]


def cropped(image: Stack, crop: tuple[slice, slice, slice], shape: Shape) -> Computed:
    """`image[crop]`, which has that shape. Its slices are read only when they are asked for."""
    slices, rows, columns = crop
    first = slices.start or 0
    return Computed(
        shape, lambda part: np.ascontiguousarray(image[first + part.start : first + part.stop, rows][:, :, columns])
    )


@dataclass(frozen=True)
class ArrayFile:
    """A stack in a scratch file. Plain reads and writes, unlike mapping, keep it out of the process's memory."""

    path: Path
    shape: Shape
    dtype: str = "float32"

    def create(self) -> None:
        with self.path.open("wb") as file:
            file.truncate(np.dtype(self.dtype).itemsize * math.prod(self.shape))

    def _offset(self, image: int, row: int) -> int:
        return np.dtype(self.dtype).itemsize * (image * self.shape[1] + row) * self.shape[2]

    def __getitem__(self, region: Region) -> Array:
        images, rows = _bounds(region, self.shape)
        result = np.empty((images.stop - images.start, rows.stop - rows.start, self.shape[2]), dtype=self.dtype)

        def read(run: slice) -> None:
            with self.path.open("rb") as file:
                for index, image in enumerate(result[run], images.start + run.start):
                    file.seek(self._offset(index, rows.start))
                    if file.readinto(image.data) != image.nbytes:
                        raise OSError(f"the scratch file {self.path} was cut short")

        # From the file cache, reading is copying, which threads can share.
        parallel_map(read, shares(len(result), 1) if result.nbytes > _SHARED_BYTES else [slice(0, len(result))])
        return result

    def __setitem__(self, region: Region, values: Array) -> None:
        images, rows = _bounds(region, self.shape)
        with self.path.open("r+b") as file:
            for index, image in enumerate(values, images.start):
                file.seek(self._offset(index, rows.start))
                file.write(np.ascontiguousarray(image, self.dtype).data)


def scratch_array(path: Path, shape: Shape, dtype: str = "float32") -> ArrayFile:
    """A new stack of zeros in a file, which is removed when nothing refers to the stack any more."""
    file = ArrayFile(path, shape, dtype)
    file.create()
    weakref.finalize(file, remove, path)
    return file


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
