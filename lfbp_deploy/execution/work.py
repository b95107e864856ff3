"""How a method is run within a memory budget: whole, or in pieces."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from lfbp_deploy.execution.budget import too_small
from lfbp_deploy.execution.slabs import SlabWork
from lfbp_deploy.methods.direct import DirectMethod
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


def plan_work(scan: PreparedScan, method: Method, budget: int, scratch: Path) -> Work:
    if isinstance(method, DirectMethod):
        return SlabWork(scan, method, budget, scratch)
    if budget < method.memory_needed():
        raise too_small(budget, method.memory_needed(), method.needs("the whole scan and volume in memory at once"))
    return WholeWork(scan, method)
