"""The small part of Zarr 3 that a volume needs. The library for all of it would add 40 MB to the runtime."""

import json
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core.support.arrays import Array
from lfbp_core.support.threads import chunks

_CHUNK_SIDE = 1024
_LEVEL = 1  # of Zstandard; higher ones gain little on noisy values


def _create_node(path: Path, kind: str, keys: Mapping[str, Any]) -> None:
    path.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"zarr_format": 3, "node_type": kind, **keys}, indent=2)
    (path / "zarr.json").write_text(text, encoding="ascii")


def create_group(path: Path, attributes: Mapping[str, Any]) -> None:
    _create_node(path, "group", {"attributes": attributes})


@dataclass(frozen=True)
class ZarrArray:
    """A volume (z, y, x), used by whole slices. A chunk lies in one slice, so any slabs can be written at once."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...], dtype: str) -> Self:
        array = cls(path, shape, np.dtype(dtype))
        keys = {
            "shape": shape,
            "data_type": dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": (1, *array._chunk_shape)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": 0,
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "zstd", "configuration": {"level": _LEVEL, "checksum": False}},
            ],
            "attributes": {},
            "dimension_names": ("z", "y", "x"),
        }
        _create_node(path, "array", keys)
        return array

    @classmethod
    def open(cls, path: Path) -> Self:
        """One that `create` made."""
        keys = json.loads((path / "zarr.json").read_text(encoding="ascii"))
        return cls(path, tuple(keys["shape"]), np.dtype(keys["data_type"]))

    @property
    def _chunk_shape(self) -> tuple[int, ...]:
        return tuple(min(side, _CHUNK_SIDE) for side in self.shape[1:])

    def _chunks(self, index: int) -> Iterator[tuple[Path, tuple[slice, slice]]]:
        for (row, rows), (column, columns) in product(*(enumerate(chunks(n, _CHUNK_SIDE)) for n in self.shape[1:])):
            yield self.path / f"c/{index}/{row}/{column}", (rows, columns)

    def __setitem__(self, index: int, image: Array) -> None:
        from imagecodecs import zstd_encode

        for file, region in self._chunks(index):
            part = image[region]
            chunk = np.zeros(self._chunk_shape, self.dtype.newbyteorder("<"))
            chunk[: part.shape[0], : part.shape[1]] = part
            file.parent.mkdir(parents=True, exist_ok=True)
            # A cluster may run a task twice at once, so a chunk appears only when it is whole.
            partial = file.with_name(str(uuid.uuid4().int))
            (partial).write_bytes(zstd_encode(chunk.tobytes(), level=_LEVEL))
            partial.replace(file)

    def rows_of(self, index: int, rows: slice) -> Array:
        """Only the chunks that hold these rows are decoded."""
        from imagecodecs import zstd_decode

        image = np.empty(self.shape[1:], self.dtype)
        wanted = range(self.shape[1])[rows]
        for file, region in self._chunks(index):
            if region[0].start <= wanted[-1] and wanted[0] < region[0].stop:
                chunk = zstd_decode(file.read_bytes())
                part = image[region]
                voxels = np.frombuffer(chunk, self.dtype.newbyteorder("<")).reshape(self._chunk_shape)
                part[...] = voxels[: part.shape[0], : part.shape[1]]
        return image[rows]

    def __getitem__(self, index: int) -> Array:
        return self.rows_of(index, slice(None))
