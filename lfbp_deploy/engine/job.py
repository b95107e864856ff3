"""The reconstruction of one scan, from its files to a volume on disk."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.fbp.sufficiency import complete_heights
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.model.hardening import Hardening
from lfbp_core.support.arrays import Float32
from lfbp_core.support.errors import dimensions
from lfbp_core.support.messages import log, warn
from lfbp_deploy.engine.backend_advice import advise_on_backend
from lfbp_deploy.engine.budget import budget_bytes
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.recorded_settings import recorded_settings
from lfbp_deploy.engine.work import Work
from lfbp_deploy.formats.writers.destination import Destination, Judge, states_lengths
from lfbp_deploy.metal.advice import MetalAdvice
from lfbp_deploy.methods.workspace.arrays import scratch_folder
from lfbp_deploy.options.groups import OutputOptions
from lfbp_deploy.pipeline.stacked import AnyScan


class Job:
    def __init__(self, scan: AnyScan, choice: MethodChoice) -> None:
        self.scan, self.choice = scan, choice
        self.method = choice.method_for(scan.geometry)
        self.geometry = self.method.geometry
        self._settings: dict[str, Any] | None = None

    def announce(self) -> None:
        self.scan.remarks.tell()
        if self.choice.options.metal and isinstance(self.scan.correction.hardening, Hardening):
            warn(
                "--metal corrects the metal's hardening itself. A fitted curve before it can add streaks, so try "
                "--beam-hardening 0."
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
    def in_mm(self) -> bool:
        """Whether the geometry's lengths are known to be millimetres."""
        model, stored = self.choice.model, self.scan.stored
        # A plugin's reader may state its lengths in any unit.
        in_mm = states_lengths(self.scan.planned) and (
            stored.unit == "mm" or not stored.geometry.keys() - {"angles"}
        )
        return in_mm or (
            model is not None and states_lengths(model.geometry) and self.scan.options.geometry is None
        )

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
        destination = Destination(output, options, self.geometry, self.inputs, in_mm=self.in_mm)
        is_converted = options.scheduler and (options.unit or options.dtype != "float32")  # seen only as stored
        if not (self.choice.options.metal or is_converted) and trace_orbit(self.geometry).ordinary:
            destination.observers.append(MetalAdvice(self.geometry.volume))
        return destination

    def provenance(self) -> dict[str, Any]:
        sources = {"scan_fingerprint": self.scan.fingerprint(), "settings": self._settings}
        return {**self.scan.provenance(), **self.method.provenance(), **sources}

    def report(self) -> None:
        """Log the repaired pixels, and a data-consistency check that passed."""
        self.scan.report_faults()
        if (consistency := self.method.consistency) and consistency.explains_scan:
            log.info("The image explains the scan, but for a residual of %s.", consistency)

    def write(self, destination: Destination, slices: Iterable[Float32], judge: Judge | None = None) -> None:
        destination.write(slices, self.provenance(), judge)

    @contextmanager
    def reconstructed(self, destination: Destination) -> Iterator[Iterable[Float32]]:
        """The slices, once the steps have given their warnings."""
        with scratch_folder(destination.path) as scratch:
            work = Work(self.scan, self.method, budget_bytes(destination.options.memory), scratch)
            destination.check_space(work.scratch_bytes, in_slabs=not work.space.plan.holds_volume)
            self.announce()
            self.scan.hash_all_but(work.views_read_whole)  # now, since the scan may be archived during a long run
            slices = work.slices()
            self.report()
            yield slices

    def run(self, destination: Destination) -> None:
        with self.reconstructed(destination) as slices:
            self.write(destination, slices)
