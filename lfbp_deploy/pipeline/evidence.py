"""What a correction is fitted on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from lfbp_core import Geometry, Scan
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.reference_frames import ReferenceFrames
from lfbp_deploy.pipeline.sampling import Sampling
from lfbp_deploy.pipeline.view import Upstream, View


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """A scan as it reaches one correction. Plugins use `geometry`, `option`, `sample`, `read` and `remarks`.

    geometry: that of the views after --crop, --bin and --every.
    read: gives the line integrals (rows, columns) of one of its views. It works only after the logarithm.
    remarks: add a sentence for the user here, or a `Finding` if the image may be wrong.
    frames: a few whole views from all over the scan, as they are stored, by their index.
    earlier: the corrections that have been fitted before this one.
    axis: the centre of rotation as a column of those frames, or NaN while it is not known.
    recorded: how a model's own scan was read. stated_hardening: what the geometry file says of that.
    millimetres: in the geometry's unit of length.
    """

    geometry: Geometry
    read: Callable[[int], Float32]
    remarks: list[str]
    upstream: Upstream
    stored: Scan
    frames: Mapping[int, Array]
    reference_frames: ReferenceFrames
    earlier: tuple[object, ...]
    options: ScanOptions
    sampling: Sampling
    axis: float
    recorded: Reading
    stated_hardening: Any
    millimetres: float

    def option(self, keyword: str) -> Any:
        """The value of one of the options for reading a scan, or of one that a correction declares."""
        return self.options.as_keywords()[keyword]

    def sample(self) -> list[View]:
        """The `frames` after the earlier corrections."""
        return [self.upstream.read(index, self.upstream.whole) for index in self.frames]
