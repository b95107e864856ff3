"""A written volume in Python, whatever its format and size."""

import operator
from concurrent.futures import ThreadPoolExecutor
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32
from lfbp_deploy.formats.volumes.stored import open_stored_volume

_READERS = 8  # they wait for the disk, so they are more than the cores, and do not hold up the shared pool


class OpenVolume:
    """Get one from `open_volume`. It reads only what it is asked for, and keeps no file open."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stored = open_stored_volume(path)

    @property
    def provenance(self) -> dict[str, Any]:
        """How it was made. It is empty if that has been lost."""
        return self._stored.provenance or {}

    @property
    def shape(self) -> tuple[int, ...]:
        """(z, y, x)."""
        return self._stored.shape

    @property
    def voxel_size(self) -> tuple[float, ...]:
        """Along z, y and x, in its `unit`."""
        return tuple(self.provenance.get("voxel_size") or self._stored.voxel_size or (1.0, 1.0, 1.0))

    @property
    def unit(self) -> str:
        return str(self.provenance.get("unit") or ("mm" if self._stored.voxel_size else "pixel"))

    @property
    def is_attenuation(self) -> bool:
        """Whether its provenance says what its values mean. If not, they may be counts, or in any grey window."""
        return self._stored.dtype.name == self.provenance.get("dtype") and not self.provenance.get("grey_values")

    def read(self, region: Any = (), *, as_stored: bool = False) -> Float32:
        """Attenuation per `unit`, of all voxels or of a region such as `numpy.s_[40]` or `numpy.s_[:, 100, ::2]`.

        The grey window of a uint16 volume is undone, unless it is read `as_stored`.
        """
        is_float = self._stored.dtype.kind == "f" and not self.provenance.get("window")
        is_described = self._stored.dtype.name == self.provenance.get("dtype")
        if not (as_stored or is_described or is_float):
            raise LfbpError(
                f"{self._path} holds grey values, and nothing says which attenuation they stand for. It is a "
                "scan, or has lost its provenance. Use as_stored=True to read them."
            )
        parts = [*(region if isinstance(region, tuple) else [region])]
        parts += [slice(None)] * (3 - len(parts))
        try:
            chosen = [
                range(side)[part if isinstance(part, slice) else operator.index(part)]
                for side, part in zip(self.shape, parts, strict=True)
            ]
            runs = [each if isinstance(each, range) else range(each, each + 1) for each in chosen]
            if not all(run and run.step > 0 for run in runs):
                raise IndexError
        except (IndexError, TypeError, ValueError) as error:
            raise LfbpError(
                f"Give up to three numbers or slices within the volume's shape, {self.shape}."
            ) from error
        voxels = np.empty([len(run) for run in runs], np.float32)
        rows, columns = (slice(run.start, run.stop, run.step) for run in runs[1:])

        def fill(at: int) -> None:
            voxels[at] = self._stored.read(runs[0][at], rows)[:, columns]

        try:
            with ThreadPoolExecutor(_READERS) as pool:
                list(pool.map(fill, range(len(voxels))))
        except (OSError, ValueError, RuntimeError) as error:
            raise LfbpError(f"Cannot read the volume {self._path}: {error}.") from error
        window = self.provenance.get("window")
        if window and is_described and not as_stored:
            voxels *= np.float32((window[1] - window[0]) / 65535)
            voxels += np.float32(window[0])
        return voxels.reshape([len(each) for each in chosen if isinstance(each, range)])


def open_volume(path: str | PathLike[str]) -> OpenVolume:
    """Open a volume of any size, in one of lfbp's own formats or as another program's TIFF or DICOM slices."""
    return OpenVolume(Path(path))
