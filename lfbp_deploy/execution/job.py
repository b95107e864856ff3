"""One scan's way from its files to a volume on disk."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from lfbp_core.support.errors import dimensions
from lfbp_core.support.messages import log
from lfbp_deploy.execution.budget import budget_bytes
from lfbp_deploy.execution.scratch import scratch_folder
from lfbp_deploy.execution.work import plan_work
from lfbp_deploy.methods.choosing import MethodChoice
from lfbp_deploy.options import OutputOptions
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.writers.destination import Destination, Slices


class Job:
    def __init__(self, scan: PreparedScan, choice: MethodChoice) -> None:
        self.scan, self.choice = scan, choice
        self.method = choice.method_for(scan.geometry)
        self.geometry = self.method.geometry

    def announce(self) -> None:
        for note in self.scan.notes:
            log.info("%s", note)
        provider = self.method.provenance().get("provider")
        log.info(
            "Reconstructing %s voxels from %d views, with the backend '%s'%s.",
            dimensions(self.geometry.volume.shape),
            self.geometry.views,
            self.method.backend.name,
            f" and onnxruntime on '{provider}'" if provider else "",
        )

    def destination(self, output: Path, options: OutputOptions) -> Destination:
        model = [Path(self.choice.options.model)] if self.choice.options.model else []
        return Destination(output, options, self.geometry, [*self.scan.inputs, *model])

    def provenance(self) -> dict[str, Any]:
        return {**self.scan.provenance(), **self.method.provenance()}

    def report(self) -> None:
        """What the work has found."""
        self.scan.report_faults()
        if (fit := self.method.fit) and fit.explains:
            log.info("The image explains the scan, but for a residual of %s.", fit)

    def write(self, destination: Destination, slices: Slices, guard: Callable[[], None] = lambda: None) -> None:
        self.report()
        destination.write(slices, self.provenance(), guard)

    def run(self, destination: Destination, guard: Callable[[], None] = lambda: None) -> None:
        with scratch_folder(destination.path) as scratch:
            work = plan_work(self.scan, self.method, budget_bytes(destination.options.memory), scratch)
            destination.check_space(work.scratch_bytes)
            self.announce()
            self.write(destination, work.slices(), guard)
