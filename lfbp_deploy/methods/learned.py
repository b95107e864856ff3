"""An exported model as a method. `lfbp_core.model.steps` defines what a model may store."""

from dataclasses import replace
from pathlib import Path
from typing import Any, assert_never

from lfbp_core import Backend, Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.sufficiency import check_travel
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.model import steps as stored_steps
from lfbp_core.model.denoiser import DenoiseStep
from lfbp_core.model.drift import measure_drift
from lfbp_core.model.legacy import as_trained
from lfbp_core.model.manifest import Model, read_model
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.support.messages import Finding, log, tell, warn
from lfbp_deploy.methods.classical import check_strength
from lfbp_deploy.methods.filtering import FilterStage
from lfbp_deploy.methods.graph_files import check_side_files
from lfbp_deploy.methods.graphs import DenoiserGraph, Graph, package_clash
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.padding import AUTOMATIC, PaddingRules
from lfbp_deploy.methods.plates.rays import SolverChoice, choose_solver, name_of
from lfbp_deploy.methods.steps.denoise import Denoise, KeepFirstImage
from lfbp_deploy.methods.steps.fbp import (
    Clip,
    FilteredBackprojection,
    RebuildFromEdges,
    StoreImage,
    UnrolledIteration,
)
from lfbp_deploy.methods.steps.plate_iterations import PlateIterations
from lfbp_deploy.methods.steps.preparation import CheckConsistency, PrepareViews
from lfbp_deploy.methods.steps.primal_dual import PrimalDualIterations
from lfbp_deploy.methods.steps.step import Step
from lfbp_deploy.methods.workspace.workspace import Network


class LoadedModel:
    """A model with its graphs open, which many methods can share."""

    def __init__(self, path: Path, provider: str = "auto") -> None:
        self.stored: Model = read_model(path)
        manifest = self.stored.manifest
        if clash := package_clash():
            log.warning("%s", clash)
        rows, columns = self.stored.geometry.detector_shape
        names = stored_steps.graphs_of(manifest.steps)
        shape = (rows, columns + sum(manifest.margins))
        for name in names:
            check_side_files(self.stored.folder / name, manifest.files)
        self.graphs = {name: Graph(self.stored.folder / name, shape, provider) for name in names}
        self.provider = self.graphs[names[0]].provider
        self.networks: dict[str, Network] = {}
        if step := self.stored.denoiser:
            check_side_files(self.stored.folder / step.graph, manifest.files)
            self.networks[step.graph] = DenoiserGraph(self.stored.folder / step.graph, step, provider)


def _runnable(
    stored: stored_steps.StoredStep,
    model: LoadedModel,
    whole: VolumeGrid,
    strength: float,
    is_stated: bool,
    in_layers: bool,
) -> Step:
    match stored:
        case stored_steps.FirstBackprojection():
            return FilteredBackprojection(stored.graph)
        case stored_steps.CorrectionPass():
            return UnrolledIteration(stored.graph, stored.momentum, [*model.graphs].index(stored.graph))
        case stored_steps.EdgeStep():
            return RebuildFromEdges(stored.model_dump(exclude={"step"}))
        case stored_steps.ClipStep():
            return Clip()
        case PrimalDual():
            return (PlateIterations if in_layers else PrimalDualIterations)(
                stored, learned=True, depth=whole.shape[0]
            )
        case DenoiseStep():
            reading = model.stored.manifest.reading
            is_corrected = bool(reading and reading.beam_hardening)
            return Denoise(stored, whole, strength, is_corrected and not model.stored.passes, is_stated)
    assert_never(stored)


def _qualified_strength(validation: dict[str, Any]) -> float:
    """The strongest at which training's study passed, or 0. With no study, it is the usual one."""
    if validation.get("qualification") != "fail":
        return 1.0
    passing = validation.get("passing_strength")
    return passing if isinstance(passing, float) else 0.0


def _strength(validation: dict[str, Any], stated: float | None, *, quiet: bool) -> float:
    qualified = _qualified_strength(validation)
    failed = "This model failed `lfbp qualify` on its own training scan"
    if stated is None and not qualified:
        raise LfbpError(f"{failed}, at every strength, so it may hide flaws. To use it anyway, give --strength.")
    if stated is None and qualified < 1 and not quiet:
        tell([f"The denoiser runs at the strength {qualified:g}, the strongest at which it passed `lfbp qualify`."])
    if stated is not None and qualified < min(stated, 1) and not quiet:
        advice = f" It passed with --strength {qualified:g}." if qualified else ""
        warn("unqualified-model", f"{failed}, so it may hide flaws.{advice}")
    return qualified if stated is None else stated


def learned_method(
    model: LoadedModel,
    geometry: Geometry,
    *,
    backend: str | Backend,
    allow_drift: bool,
    padding: PaddingRules = AUTOMATIC,
    quiet: bool = False,
    strength: float | None = None,
    weighted: bool = False,
) -> Method:
    stored = model.stored
    manifest = model.stored.manifest
    if strength is not None and not stored.denoiser:
        raise LfbpError("--strength goes with --denoise, --method tv, or a model that was trained with --denoise.")
    is_stated = strength is not None
    strength = _strength(manifest.validation, strength, quiet=quiet)
    check_strength(strength)
    geometry = as_trained(stored.geometry, geometry)
    if axial_travel_of(geometry):
        check_travel(geometry)
    drift = measure_drift(stored.geometry, geometry, shared=stored.has_one_filter)
    if drift.excesses and not allow_drift:
        raise LfbpError(
            f"The scan is too far from the model's geometry: {'; '.join(map(str, drift.excesses))}. "
            "Train a model for this geometry, or insist with --allow-drift."
        )
    if drift.differences and not quiet:
        text = f"Drift from the model's geometry: {'; '.join(map(str, drift.differences))}."
        tell([Finding("geometry-drift", text) if drift.excesses else text])
    provenance = {
        "method": "learned",
        "model": stored.folder.resolve().name,
        "model_fingerprint": stored.fingerprint,
        "passes": stored.passes,
        **({"denoised": True, "strength": strength} if stored.denoiser else {}),
        "provider": model.provider,
        "drift": [str(difference) for difference in drift.differences],
    }
    adaptation = drift.adaptation
    if adaptation and stored.denoiser and not stored.passes:  # the denoiser answers for the noise of fewer views
        adaptation = replace(adaptation, damping=None)
    stages = {
        name: FilterStage(graph, manifest.margins, adaptation, correcting=index > 0)
        for index, (name, graph) in enumerate(model.graphs.items())
    }
    padding, whole = replace(padding, trained=stored.geometry.volume), padding.whole or geometry.volume
    solver = SolverChoice()
    if any(
        isinstance(step, PrimalDual) and (step.in_layers or name_of(backend) == "fast") for step in manifest.steps
    ):
        solver = choose_solver(geometry, padding, weighted=weighted)
    provenance |= solver.description
    first, *later = (
        _runnable(step, model, whole, strength, is_stated, solver.in_layers) for step in manifest.steps
    )
    kept = [KeepFirstImage()] if stored.denoiser and stored.denoiser.sees_first_image else []
    steps = [first, *([StoreImage()] if any(step.volume_buffers for step in later) else []), *kept, *later]
    if any(step.projects for step in steps):
        steps = [PrepareViews(), *steps, StoreImage(), CheckConsistency(padding.is_box_of_plate(geometry))]
    name = f"a model with {stored.passes} correction passes" if stored.passes else "the model"
    return Method(
        name, geometry, steps, backend, provenance, stages, padding, stored.size, model.networks, solver.remarks
    )
