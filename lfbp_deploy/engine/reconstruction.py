"""The reconstruction of one scan, from its files to a volume on disk."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.fbp.sufficiency import complete_heights
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.model.hardening import Hardening
from lfbp_core.support.arrays import Float32
from lfbp_core.support.errors import dimensions
from lfbp_core.support.messages import log, tell, warn
from lfbp_deploy.engine.backend_advice import advise_on_backend
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.recorded_settings import recorded_settings
from lfbp_deploy.engine.runner import Runner
from lfbp_deploy.formats.writers.destination import Destination, Judge
from lfbp_deploy.metal.advice import MetalAdvice
from lfbp_deploy.methods.workspace.arrays import scratch_folder
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import OutputOptions
from lfbp_deploy.pipeline.prepared import PreparedScan


class Reconstruction:
    def __init__(self, scan: PreparedScan, choice: MethodChoice) -> None:
        self.scan = scan
        self.choice = choice
        self.method = choice.method_for(scan.geometry)
        self.geometry = self.method.geometry
        self._remarks = list(scan.remarks)
        self._settings: dict[str, Any] | None = None

    def announce(self, more_remarks: Sequence[str] = ()) -> None:
        self._remarks += more_remarks
        tell(self._remarks)
        if self.choice.options.metal and isinstance(self.scan.parts[0].hardening, Hardening):
            warn(
                "curve-before-metal",
                "--metal corrects the metal's hardening itself. A fitted curve before it can add streaks, so try "
                "--beam-hardening 0.",
            )
        provider = self.method.provenance().get("provider")
        log.info(
            "Reconstructing %s voxels from %d views, with the backend '%s'%s.",
            dimensions(self.geometry.volume.shape),
            self.geometry.views,
            self.method.backend.name,
            f" and onnxruntime on '{provider}'" if provider else "",
        )
        advise_on_backend(self.method, self.choice.options.backend)
        if heights := complete_heights(self.geometry):
            first, stop = np.searchsorted(self.geometry.volume.coordinates()[0], heights)
            if stop - first < self.geometry.volume.shape[0]:
                log.info("Slices %d:%d are completely measured. Beyond them, grey values fade.", first, stop)

    @property
    def inputs(self) -> list[Path]:
        model = self.choice.model
        return [*self.scan.inputs, *([model.folder, *model.files] if model else [])]

    def record_settings(self, writing: OutputOptions) -> None:
        """Once, and before the work: a geometry file may be edited during a long run."""
        if self._settings is None:
            self._settings = recorded_settings(self.scan, self.choice.options, writing)

    def destination(self, output: Path, options: OutputOptions) -> Destination:
        self.record_settings(options)
        unit = self.scan.asked.unit
        destination = Destination.of_geometry(
            output, options, self.geometry, self.inputs, unit=unit, in_mm=self.scan.parts[0].in_mm
        )
        is_converted = options.scheduler and (unit or options.dtype != "float32")  # seen only as stored
        if not (self.choice.options.metal or is_converted) and trace_orbit(self.geometry).ordinary:
            destination.observers.append(MetalAdvice(self.geometry.volume))
        return destination

    def provenance(self) -> dict[str, Any]:
        sources = {"notes": self._remarks, "scan_fingerprint": self.scan.fingerprint(), "settings": self._settings}
        return {**self.scan.provenance(), **self.method.provenance(), **sources}

    def report(self) -> None:
        """Log the repaired pixels, and a data-consistency check that passed."""
        self.scan.report_repairs()
        if (consistency := self.method.consistency) and consistency.explains_scan:
            log.info("The image explains the scan, but for a residual of %s.", consistency)

    def write(self, destination: Destination, slices: Iterable[Float32], judge: Judge | None = None) -> None:
        destination.write(slices, self.provenance(), judge)

    @contextmanager
    def reconstructed(self, destination: Destination) -> Iterator[Iterable[Float32]]:
        """The slices, once the steps have given their warnings."""
        with scratch_folder(destination.path) as scratch:
            runner = Runner(self.scan.views, self.method, budget_bytes(destination.options.memory), scratch)
            destination.check_space(runner.scratch_bytes, in_slabs=not runner.space.plan.holds_volume)
            self.announce(runner.remarks)
            self.scan.hash_all_but(runner.views_read_whole)  # now, since the scan may be archived during a long run
            slices = runner.slices()
            self.report()
            yield slices

    def run(self, destination: Destination) -> None:
        with self.reconstructed(destination) as slices:
            self.write(destination, slices)
