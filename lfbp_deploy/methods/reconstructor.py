"""From line integrals in memory to a volume."""

from collections.abc import Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core import Backend, Geometry, LfbpError
from lfbp_core.fbp.weights import ClassicalWeights, classical_weights
from lfbp_core.geometry.array_shapes import as_projections
from lfbp_core.geometry.vectors import reframe
from lfbp_core.model.drift import measure_drift
from lfbp_core.model.manifest import FILTER_GRAPH, Model, Pass, read_model
from lfbp_core.operators.backend import choose_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.priors.edges import apply_edge_step
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.messages import log
from lfbp_deploy.methods.containment import Containment
from lfbp_deploy.methods.filtering import FilterStage, Ramp
from lfbp_deploy.methods.graph_files import check_side_files
from lfbp_deploy.methods.graphs import Graph, package_clash


class LoadedModel:
    """A model with its graphs open, which many reconstructors can share."""

    def __init__(self, path: Path, provider: str = "auto") -> None:
        self.stored: Model = read_model(path)
        manifest = self.stored.manifest
        if clash := package_clash():
            log.warning("%s", clash)
        rows, columns = self.stored.geometry.detector_shape
        names = [FILTER_GRAPH, *(step.graph for step in manifest.passes)]
        shape = (rows, columns + sum(manifest.margins))
        for name in names:
            check_side_files(self.stored.folder / name, manifest.files)
        self.graphs = [Graph(self.stored.folder / name, shape, provider) for name in names]


class Reconstructor:
    """Filters and back-projects the scans of one geometry. Make one with `load` or `classical`."""

    def __init__(
        self,
        geometry: Geometry,
        backend: str | Backend,
        stages: Sequence[FilterStage],
        provenance: dict[str, Any],
        passes: Sequence[Pass] = (),
        nonnegative: bool = False,
    ) -> None:
        self._geometry, self._stages, self._passes, self._nonnegative = geometry, stages, passes, nonnegative
        before, after = stages[0].margins
        self._widened = reframe(geometry, columns=slice(-before, geometry.detector_shape[1] + after))
        self._backend = choose_backend(backend, self._widened, projecting=bool(passes))
        self._provenance = {**provenance, "backend": self._backend.name}

    @classmethod
    def load(
        cls,
        model: str | PathLike[str],
        *,
        geometry: Geometry | None = None,
        backend: str | Backend = "auto",
        provider: str = "auto",
        allow_drift: bool = False,
    ) -> "Reconstructor":
        """The reconstructor of an exported model.

        geometry: the scan's true geometry, if it is not the model's. Past the limits of drift it is refused,
            unless `allow_drift` is set.
        provider: where onnxruntime filters: "auto", "cpu", "cuda" or "directml".
        """
        return from_model(LoadedModel(Path(model), provider), geometry, backend, allow_drift)

    @classmethod
    def classical(
        cls,
        geometry: Geometry,
        filter: str = "ram-lak",
        *,
        cutoff: float = 1.0,
        backend: str | Backend = "auto",
    ) -> "Reconstructor":
        """FBP or FDK with a fixed window. `cutoff` is a share of the Nyquist frequency."""
        weights = classical_weights(geometry)
        if not weights.orbit.level:
            log.warning("This orbit has no textbook filter, so grey values are rough. A trained model does better.")
        elif weights.orbit.coverage < 0.98 * np.pi:
            log.warning(
                "The views cover only %.0f degrees, so some edges are lost.",
                np.rad2deg(weights.orbit.coverage),
            )
        return from_window(geometry, weights, filter.lower(), cutoff, backend)

    @property
    def geometry(self) -> Geometry:
        return self._geometry

    @property
    def backend(self) -> Backend:
        return self._backend

    @property
    def provider(self) -> str | None:
        """Where onnxruntime really runs, or None for a classical filter."""
        return self._provenance.get("provider")

    @property
    def passes(self) -> int:
        """The number of correction passes that follow the first back-projection."""
        return len(self._passes)

    def reconstruct(self, projections: ArrayLike) -> Float32:
        """Attenuation per unit length (z, y, x), from line integrals (views, rows, columns).

        A 2D scan may come as (views, columns), and then gives (y, x).
        """
        measured = as_projections(projections, self._geometry.projection_shape)
        volume = self._apply(0, measured, np.zeros(self._geometry.volume.shape, dtype=np.float32))
        if self._passes:
            self._containment.check(measured)
        previous = np.zeros((), dtype=np.float32)
        for index, step in enumerate(self._passes, 1):
            ahead = volume + np.float32(step.momentum) * (volume - previous)
            residual = self._projector.forward(ahead[None])[0]
            previous, volume = volume, self._apply(index, np.subtract(measured, residual, out=residual), ahead)
        return volume[0] if np.ndim(projections) == 2 and self._geometry.is_2d else volume

    def stream(self) -> "ViewStream":
        """Start a scan whose views are added as they arrive."""
        if self.passes:
            raise LfbpError(
                f"This model has {self.passes} correction passes, which need the whole scan at once. "
                "Use reconstruct(), or a model with passes: 0."
            )
        return ViewStream(self)

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self._backend, self._geometry)

    @cached_property
    def _containment(self) -> Containment:
        return Containment(self._backend, self._geometry)

    def _apply(self, index: int, views: Float32, volume: Float32) -> Float32:
        stage = self._stages[index]
        self._backend.add_backprojection(stage(views, np.arange(len(views)))[None], self._widened, volume[None])
        if index < self.passes and (edge_step := self._passes[index].edge_step):
            apply_edge_step(volume, edge_step)
        return np.maximum(volume, 0, out=volume) if self._nonnegative else volume

    def _filter(self, views: Float32, indices: Indices) -> Float32:
        return self._stages[0](views, indices)


def from_window(
    geometry: Geometry, weights: ClassicalWeights, name: str, cutoff: float, backend: str | Backend
) -> Reconstructor:
    stage = FilterStage(Ramp(weights, name, cutoff), weights.margins)
    return Reconstructor(geometry, backend, [stage], {"method": "fbp", "filter": name, "cutoff": cutoff})


def from_model(
    model: LoadedModel, geometry: Geometry | None, backend: str | Backend, allow_drift: bool
) -> Reconstructor:
    stored, manifest = model.stored, model.stored.manifest
    geometry = geometry or stored.geometry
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
        "passes": len(manifest.passes),
        "provider": model.graphs[0].provider,
        "drift": [str(difference) for difference in drift.differences],
    }
    stages = [FilterStage(graph, manifest.margins, drift.correction) for graph in model.graphs]
    nonnegative = manifest.nonnegative and bool(manifest.passes)
    return Reconstructor(geometry, backend, stages, provenance, manifest.passes, nonnegative)


class ViewStream:
    """One scan, reconstructed as its views arrive, in any order. Get one from `Reconstructor.stream`."""

    def __init__(self, reconstructor: Reconstructor) -> None:
        self._owner = reconstructor
        self._volume = np.zeros(reconstructor.geometry.volume.shape, dtype=np.float32)
        self._seen = np.zeros(reconstructor.geometry.views, dtype=bool)

    @property
    def missing(self) -> list[int]:
        """The indices of the views that have not been added yet."""
        return [int(index) for index in np.flatnonzero(~self._seen)]

    def add(self, index: int | Sequence[int], view: ArrayLike) -> None:
        """Add one view (rows, columns) of line integrals. Several at once, (n, rows, columns), are faster."""
        indices = np.atleast_1d(index)
        if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= len(self._seen):
            raise LfbpError(f"A view's index is a whole number from 0 to {len(self._seen) - 1}, not {index}.")
        indices = indices.astype(np.int64)
        if self._seen[indices].any() or len(set(indices)) < len(indices):
            raise LfbpError(f"A view can be added only once, but {index} repeats one.")
        owner = self._owner
        given = np.asarray(view) if np.ndim(index) else np.asarray(view)[None]
        filtered = owner._filter(as_projections(given, (len(indices), *owner.geometry.detector_shape)), indices)
        owner.backend.add_backprojection(filtered[None], owner._widened.select_views(indices), self._volume[None])
        self._seen[indices] = True

    def finish(self) -> Float32:
        """The volume (z, y, x), once every view is in."""
        if missing := self.missing:
            raise LfbpError(f"{len(missing)} of {len(self._seen)} views are missing, the first being {missing[0]}.")
        return self._volume
