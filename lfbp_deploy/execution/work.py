"""How a method is run within a memory budget: whole, or in pieces."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from lfbp_core import LfbpError
from lfbp_core.overhang.frame import Frame
from lfbp_core.support.errors import dimensions
from lfbp_deploy.execution.budget import too_small
from lfbp_deploy.execution.pieces import PiecewiseWork
from lfbp_deploy.execution.slabs import SlabWork
from lfbp_deploy.execution.tiled_passes import PassWork
from lfbp_deploy.execution.tiled_rounds import RoundWork
from lfbp_deploy.methods.direct import DirectMethod
from lfbp_deploy.methods.iterating import RoundsMethod
from lfbp_deploy.methods.learned import UnrolledModel
from lfbp_deploy.methods.method import Method
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.writers.destination import Slices


class Work(Protocol):
    @property
    def scratch_bytes(self) -> int:
        """The disk that it needs beside the output."""

    def slices(self) -> Slices: ...


@dataclass(frozen=True)
class WholeWork:
    scan: PreparedScan
    method: Method
    scratch_bytes: int = 0

    def slices(self) -> Slices:
        return Slices.of(self.method.run(self.scan.read_whole()))


def _frame(scan: PreparedScan, method: Method) -> Frame:
    frame = method.frame(scan.read)
    scan.take_faults()  # these views are read again, and would count twice
    if frame.geometry.volume != method.geometry.volume:
        shape = dimensions(frame.geometry.volume.shape)
        if method.framing.whole:
            scan.remarks.note(
                f"The rays through --box cross more than the box, so the work is done on {shape} voxels."
            )
        else:
            scan.remarks.note(
                f"The object reaches past the volume, so the work is done on {shape} voxels. "
                "--truncation overrides that."
            )
    if method.framing.plate is None and method.framing.is_plate(method.geometry, method.extent):
        scan.remarks.note(
            "The object is taken for a plate that lies within the volume's depth. --no-plate overrides that."
        )
    return frame


def _has_tiles(method: Method) -> bool:
    return isinstance(method, UnrolledModel | RoundsMethod) and not method.geometry.is_2d


def _tiled(
    scan: PreparedScan, method: Method, frame: Frame, budget: int, scratch: Path, *, parts: int
) -> PiecewiseWork:
    if isinstance(method, RoundsMethod):
        return RoundWork(scan, method, frame, budget, scratch, parts=parts)
    assert isinstance(method, UnrolledModel)
    return PassWork(scan, method, frame, budget, scratch, parts=parts)


def plan_work(scan: PreparedScan, method: Method, budget: int, scratch: Path) -> Work:
    if isinstance(method, DirectMethod):
        return SlabWork(scan, method, budget, scratch)
    frame = _frame(scan, method)
    if budget >= (needed := method.memory_needed(frame)):
        return WholeWork(scan, method)
    if _has_tiles(method):
        return _tiled(scan, method, frame, budget, scratch, parts=1)
    raise too_small(budget, needed, method.needs("the whole scan and volume in memory at once"))


def check_shareable(method: Method) -> None:
    if not isinstance(method, DirectMethod) and not _has_tiles(method):
        raise LfbpError(f"--scheduler cuts the volume into slabs, but {method.needs('all of it at once')}.")


def plan_shared_work(
    scan: PreparedScan, method: Method, budget: int, scratch: Path, *, parts: int
) -> PiecewiseWork:
    """Work in `parts` pieces or more. Each machine of a cluster arrives at the same plan."""
    if isinstance(method, DirectMethod):
        return SlabWork(scan, method, budget, scratch, shared=True)
    return _tiled(scan, method, _frame(scan, method), budget, scratch, parts=parts)
