"""What a volume writer is handed."""

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from lfbp_core.geometry.vectors import VolumeGrid
from lfbp_core.plugins.registry import Catalogue
from lfbp_core.support.arrays import Array


@dataclass(frozen=True)
class VolumeInfo:
    """What a file should say of its volume.

    dtype: "float32" or "uint16".
    unit: of the grid's lengths: "m", "cm", "mm", "um", "nm" or "pixel".
    provenance: how the volume was made, as plain values.
    """

    grid: VolumeGrid
    dtype: str
    unit: str
    provenance: Mapping[str, Any]

    def as_json(self) -> str:
        """The unit, voxel size and provenance in plain ASCII, so that no name in them can break out of a header."""
        return json.dumps({"unit": self.unit, "voxel_size": self.grid.voxel_size, **self.provenance}, indent=1)


class VolumeWriter(ABC):
    """Writes one file format. lfbp does the rest: the window, the preview, and keeping an older output safe."""

    name: ClassVar[str]
    endings: ClassVar[tuple[str, ...]]
    """Such as `(".nrrd",)`. The longest that an output's name ends in picks its writer."""
    marker: ClassVar[str | None] = None
    """For a format that is a folder: a file that `write` always puts there. No other folder is ever replaced."""
    contents: ClassVar[str] = ""
    """With a `marker`: a regular expression for the other files' paths. `--overwrite` removes only those."""

    dtype: ClassVar[str | None] = None
    """For a format that has only one of the types "float32" and "uint16": that one."""

    def companions(self, path: Path) -> Sequence[str]:
        """For a format that is a header: the names of the data files that `write` puts beside `path`."""
        return ()

    @abstractmethod
    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        """Write all `slices`, each (y, x) of `info.dtype`, in order of z. They may not fit in memory together.

        `path` lies in a temporary folder, and is moved once this returns. With a `marker`, it is an empty folder.
        """


WRITERS: Catalogue[VolumeWriter] = Catalogue("lfbp_writers", "writer", VolumeWriter)
