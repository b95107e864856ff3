"""An exported model as a method. `lfbp_core.model.steps` has its equations."""

from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry, LfbpError, VolumeGrid
from lfbp_core.model.drift import measure_drift
from lfbp_core.model.manifest import Model, read_model
from lfbp_core.model.rounds import Rounds
from lfbp_core.model.steps import extrapolate, graphs_of, run_steps
from lfbp_core.operators.backend import choose_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.overhang.detection import half_sizes
from lfbp_core.overhang.frame import Frame
from lfbp_core.overhang.outside import start_from
from lfbp_core.priors.edges import apply_edge_step
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log
from lfbp_deploy.iterative.noise import measure_noise, sample_of
from lfbp_deploy.iterative.trust import measure_fit
from lfbp_deploy.methods.direct import DirectMethod
from lfbp_deploy.methods.filtering import FilterStage, check_finite
from lfbp_deploy.methods.graph_files import check_side_files
from lfbp_deploy.methods.graphs import Graph, package_clash
from lfbp_deploy.methods.iterating import RoundsMethod
from lfbp_deploy.methods.method import Method


class LoadedModel:
    """A model with its graphs open, which many methods can share."""

    def __init__(self, path: Path, provider: str = "auto") -> None:
        self.stored: Model = read_model(path)
        manifest = self.stored.manifest
        if clash := package_clash():
            log.warning("%s", clash)
        rows, columns = self.stored.geometry.detector_shape
        names, shape = graphs_of(manifest.steps), (rows, columns + sum(manifest.margins))
        for name in names:
            check_side_files(self.stored.folder / name, manifest.files)
        self.graphs = {name: Graph(self.stored.folder / name, shape, provider) for name in names}
        self.provider = self.graphs[names[0]].provider


class _OnOneScan:
    """The `Operators` of a scan in memory. They work in place."""

    extrapolated = staticmethod(extrapolate)

    def __init__(self, method: "UnrolledModel", frame: Frame, measured: Float32) -> None:
        self._method, self._frame = method, frame
        self._widened = method.widened.with_volume(frame.geometry.volume)
        self._projector, self._indices = Projector(method.backend, frame.geometry), np.arange(len(measured))
        self.start = start_from(frame, method.backend, measured)

    def _add(self, graph: str, views: Float32, volume: Float32) -> Float32:
        filtered = self._method.stages[graph](views, self._indices)
        self._method.backend.add_backprojection(filtered[None], self._widened, volume[None])
        return volume

    def filtered_backprojection(self, graph: str) -> Float32:
        image = self.start.image
        zeros = np.zeros(self._widened.volume.shape, dtype=np.float32)
        return self._add(graph, self.start.unexplained, zeros if image is None else image)

    def corrected(self, graph: str, volume: Float32) -> Float32:
        residual = self._projector.forward(volume[None])[0]
        np.subtract(self.start.inside, residual, out=residual)
        if self._frame.mask:
            self._frame.mask.apply(residual, self._indices)
        return self._add(graph, residual, volume)

    def rebuilt_from_edges(self, numbers: Mapping[str, Any], volume: Float32) -> Float32:
        apply_edge_step(volume, numbers)
        return volume

    def clipped(self, volume: Float32) -> Float32:
        return np.maximum(volume, 0, out=volume)


class UnrolledModel(Method):
    """A model with more steps than its filtered back-projection."""

    def __init__(
        self,
        model: Model,
        geometry: Geometry,
        extent: VolumeGrid,
        stages: Mapping[str, FilterStage],
        backend: str | Backend,
        provenance: Mapping[str, Any],
    ) -> None:
        self._model, self.geometry, self.stages, self._provenance = model, geometry, stages, provenance
        self.steps, self.extent, self.held_bytes = model.manifest.steps, extent, model.size
        self.widened = next(iter(stages.values())).widened(geometry)
        self.backend = choose_backend(backend, self.widened, projecting=True)

    def on_working_grid(self, frame: Frame, measured: Float32) -> Float32:
        operators = _OnOneScan(self, frame, measured)
        (volume,) = deque(run_steps(self.steps, operators), maxlen=1)
        noise = measure_noise(sample_of(measured.__getitem__, self.geometry.projection_shape))
        self.note_fit(frame, measure_fit(frame, self.backend, noise, operators.start.inside, volume))
        return volume

    def run(self, measured: Float32) -> Float32:
        check_finite(measured, np.arange(len(measured)))
        frame = self.frame(measured.__getitem__)
        return np.ascontiguousarray(self.on_working_grid(frame, measured)[frame.crop])

    def provenance(self) -> dict[str, Any]:
        return {**self._provenance, "backend": self.backend.name, **(self.fit.provenance() if self.fit else {})}

    def needs(self, what: str) -> str:
        return f"the model's {self._model.passes} correction passes need {what}"


def learned_method(
    model: LoadedModel,
    geometry: Geometry,
    *,
    backend: str | Backend,
    allow_drift: bool,
    whole: VolumeGrid | None = None,
    quiet: bool = False,
) -> Method:
    """`whole` is the volume of which that of `geometry` is a box."""
    stored, manifest = model.stored, model.stored.manifest
    drift = measure_drift(stored.geometry, geometry, shared=stored.has_one_filter)
    if drift.excesses and not allow_drift:
        raise LfbpError(
            f"The scan is too far from the model's geometry: {'; '.join(map(str, drift.excesses))}. "
            "Train a model for this geometry, or insist with --allow-drift."
        )
    if drift.differences and not quiet:
        report = log.warning if drift.excesses else log.info
        report("Drift from the model's geometry: %s.", "; ".join(map(str, drift.differences)))
    provenance = {
        "method": "learned",
        "model": stored.folder.resolve().name,
        "model_fingerprint": stored.fingerprint,
        "passes": stored.passes,
        "provider": model.provider,
        "drift": [str(difference) for difference in drift.differences],
    }
    stages = {
        name: FilterStage(graph, manifest.margins, drift.adaptation, correcting=index > 0)
        for index, (name, graph) in enumerate(model.graphs.items())
    }
    first = next(iter(stages.values()))
    if len(manifest.steps) > 1:
        # A plate is at least as thick as the model's volume, however few slices are asked for.
        extent = max(stored.geometry.volume, whole or geometry.volume, key=lambda grid: half_sizes(grid)[2])
        if isinstance(rounds := manifest.steps[-1], Rounds):
            return RoundsMethod(geometry, rounds, backend, provenance, extent=extent, first=first, held=stored.size)
        return UnrolledModel(stored, geometry, extent, stages, backend, provenance)
    return DirectMethod(geometry, first, backend, provenance, held=stored.size)
