"""An exported model as a method. `lfbp_core.model.steps` has its equations."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry, LfbpError
from lfbp_core.model.drift import measure_drift
from lfbp_core.model.manifest import Model, read_model
from lfbp_core.model.steps import graphs_of, run_steps
from lfbp_core.operators.backend import choose_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.priors.edges import apply_edge_step
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log
from lfbp_deploy.methods.containment import Containment
from lfbp_deploy.methods.direct import DirectMethod
from lfbp_deploy.methods.filtering import FilterStage
from lfbp_deploy.methods.graph_files import check_side_files
from lfbp_deploy.methods.graphs import Graph, package_clash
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


@dataclass(frozen=True)
class _OnOneScan:
    """The `Operators` of the runtime. They work in place."""

    method: "UnrolledModel"
    measured: Float32

    def _add(self, graph: str, views: Float32, volume: Float32) -> Float32:
        filtered = self.method.stages[graph](views, np.arange(len(views)))
        self.method.backend.add_backprojection(filtered[None], self.method.widened, volume[None])
        return volume

    def filtered_backprojection(self, graph: str) -> Float32:
        return self._add(graph, self.measured, np.zeros(self.method.geometry.volume.shape, dtype=np.float32))

    def corrected(self, graph: str, volume: Float32) -> Float32:
        residual = self.method.projector.forward(volume[None])[0]
        return self._add(graph, np.subtract(self.measured, residual, out=residual), volume)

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
        stages: Mapping[str, FilterStage],
        backend: str | Backend,
        provenance: Mapping[str, Any],
    ) -> None:
        self._model, self.geometry, self.stages, self._provenance = model, geometry, stages, provenance
        self.widened = next(iter(stages.values())).widened(geometry)
        self.backend = choose_backend(backend, self.widened, projecting=True)

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.backend, self.geometry)

    @cached_property
    def _containment(self) -> Containment:
        return Containment(self.backend, self.geometry)

    def run(self, measured: Float32) -> Float32:
        (volume,) = deque(run_steps(self._model.manifest.steps, _OnOneScan(self, measured)), maxlen=1)
        self._containment.check(measured)
        return volume

    def provenance(self) -> dict[str, Any]:
        return {**self._provenance, "backend": self.backend.name}

    def needs(self, what: str) -> str:
        return f"the model's {self._model.passes} correction passes need {what}"

    def memory_needed(self) -> int:
        return self._model.size + super().memory_needed()


def learned_method(model: LoadedModel, geometry: Geometry, *, backend: str | Backend, allow_drift: bool) -> Method:
    stored, manifest = model.stored, model.stored.manifest
    drift = measure_drift(stored.geometry, geometry)
    if drift.excesses and not allow_drift:
        raise LfbpError(
            f"The scan is too far from the model's geometry: {'; '.join(map(str, drift.excesses))}. "
            "Train a model for this geometry, or insist with --allow-drift."
        )
    if drift.differences:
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
    stages = {name: FilterStage(graph, manifest.margins, drift.correction) for name, graph in model.graphs.items()}
    if len(manifest.steps) > 1:
        return UnrolledModel(stored, geometry, stages, backend, provenance)
    return DirectMethod(geometry, next(iter(stages.values())), backend, provenance, held=stored.size)
