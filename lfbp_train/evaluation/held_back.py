"""Tries a model on a real scan, which has no true volume: it must predict views that it was not given.

Errors are weighted by the ramp, so that by the Fourier slice theorem they count as errors of the image would. The
held-back views' own noise adds the same amount to each method's error.
"""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.selecting import rows_needed, views_needed
from lfbp_core.geometry.vectors import reframe
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log, quietly
from lfbp_core.support.threads import chunks
from lfbp_core.truncation.detection import is_plate
from lfbp_core.truncation.padding import PaddedGrid, padded_grid, truncation_of
from lfbp_deploy.methods.classical import variation_method, windowed_fbp
from lfbp_deploy.methods.learned import LoadedModel, learned_method
from lfbp_deploy.methods.steps.exterior import ExteriorEstimate
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.setting_up import open_acquisition
from lfbp_train.recipes.proxy import work_of_an_iteration

_EVERY, _MOST_HELD, _LEAST_VIEWS = 8, 12, 12
_SLICES, _PLATE_WIDTH = 8, 128  # voxels of the part that is reconstructed
_MOST_WORK, _MOST_PIXELS = 8e9, 2**27  # total variation then takes up to about two minutes, and 4 GB
# A few views cannot tell methods apart by less. They barely rank linear filters, which all leave the same gaps.
_CLEARLY = 1.15
_WINDOWS = ("ram-lak", "hann")
_RIVALS = {"classical": "the classical filter", "tv": "total variation"}


def _middle_part(geometry: Geometry) -> Geometry:
    grid = geometry.volume
    most = (grid.shape[0], _PLATE_WIDTH, _PLATE_WIDTH) if is_plate(geometry) else (_SLICES, *grid.shape[1:])
    shape = [min(side, limit + (side - limit) % 2) for side, limit in zip(grid.shape, most, strict=True)]
    return geometry.with_volume(VolumeGrid((shape[0], shape[1], shape[2]), grid.voxel_size, grid.center))


def held_views(geometry: Geometry) -> Indices:
    """The views on which a model is judged, and from which it must not learn."""
    needed = views_needed(_middle_part(geometry))
    count = min(_MOST_HELD, len(needed) // _EVERY) if geometry.views >= _LEAST_VIEWS else 0
    return needed[((np.arange(count) + 0.5) * len(needed) / max(count, 1)).astype(np.int64)]


def _error(padded: PaddedGrid, residual: Float32) -> float:
    if padded.mask:
        padded.mask.apply(residual, np.arange(len(residual)))
    steps = np.diff(residual, axis=2)  # with the filter below, this makes the square root of a Hann-windowed ramp
    frequencies = np.fft.rfftfreq(steps.shape[2])[1:]
    weights = frequencies / np.tan(np.pi * frequencies) ** 2
    return float((np.abs(np.fft.rfft(steps)[..., 1:]) ** 2 * weights).mean())


def _errors(
    models: Sequence[LoadedModel], scan: Acquisition, backend: str, *, with_tv: bool
) -> tuple[list[float], dict[str, float]] | None:
    """The error of each model, and of each rival."""
    whole = scan.geometry
    part = _middle_part(scan.geometry)
    truncation = truncation_of(part, scan.read, whole.volume)
    working = padded_grid(part, truncation, whole.volume).geometry
    needed, rows = views_needed(working), rows_needed(working)
    part = reframe(part.select_views(needed), rows=rows)
    if (with_tv and work_of_an_iteration(working.select_views(needed)) > _MOST_WORK) or np.prod(
        part.projection_shape
    ) > _MOST_PIXELS:
        return None
    views = np.empty(part.projection_shape, dtype=np.float32)
    with progress("Reading the scan", part.views) as advance:
        for run in chunks(part.views, 8):
            views[run] = scan.read(needed[run])[:, rows]
            advance(run.stop - run.start)
    held = np.flatnonzero(np.isin(needed, held_views(whole)))
    kept = np.setdiff1d(np.arange(part.views), held)
    padded = padded_grid(part, truncation, whole.volume)
    given, tested = padded.select_views(kept), padded.select_views(held)

    tv = variation_method(given.geometry, strength=1.0, backend=backend)
    measured, expected = views[kept], views[held]
    if given.has_exterior:
        expected -= ExteriorEstimate(padded, tv.backend, views.__getitem__).exterior_views(held)
    methods = []
    for model in models:
        strength = 1.0 if model.stored.denoiser else None
        methods.append(
            learned_method(model, given.geometry, backend=backend, allow_drift=True, quiet=True, strength=strength)
        )
    weights = classical_weights(given.geometry)
    methods += [windowed_fbp(given.geometry, weights, name, cutoff=1.0, backend=backend) for name in _WINDOWS]
    methods += [tv] * with_tv
    projector = Projector(tv.backend, tested.geometry)
    errors = []
    for step, method in enumerate(methods, 1):
        log.info("Check %d of %d: reconstructing with %s.", step, len(methods), method.name)
        with quietly():
            image = method.run_on(given if method.projects else PaddedGrid(given.geometry), measured)
        errors.append(_error(tested, expected - projector.forward(image[None])[0]))
    rivals = {"classical": min(errors[len(models) :][: len(_WINDOWS)]), **({"tv": errors[-1]} if with_tv else {})}
    return errors[: len(models)], rivals


def _warn_of_better(ratios: dict[str, float], model: LoadedModel) -> None:
    if better := [name for name, ratio in ratios.items() if ratio > _CLEARLY]:
        advice = "Use --method tv" if "tv" in better else "Use no model"
        advice += (
            "." if model.stored.manifest.recipe["filter"]["passes"] == "auto" else ", or train with --passes auto."
        )
        rivals = " and ".join(_RIVALS[name] for name in better)
        log.warning("The model predicts this scan's views worse than %s. %s", rivals, advice)


def check_on_scan(
    folders: Sequence[Path], path: Path, options: ScanOptions, geometry: Geometry, backend: str
) -> tuple[int, dict[str, Any]] | None:
    """Which of some models predicts held-back views best, and its figures. None if the scan does not allow a check.

    folders: each model has the steps of the one before, and more.
    """
    models = [LoadedModel(folder) for folder in folders]
    whole = models[-1].stored
    count = len(held_views(geometry))
    if not count or not whole.has_one_filter:
        log.info("The model is not checked on the scan: that takes %d views, and a shared filter.", _LEAST_VIEWS)
        return None
    log.info("Checking the model on %d views that it is not given.", count)
    with closing(open_acquisition(path, options, geometry=geometry, survey="none")) as scan:
        # Total variation would take longer than all of a direct denoiser's training.
        found = _errors(models, scan, backend, with_tv=bool(whole.passes) or not whole.denoiser)
    if found is None:
        log.warning("The scan is too large to check the model on. Compare a few slices with --box and --method tv.")
        return None
    errors, rivals = found
    best = int(np.argmin(errors))
    ratios = {name: errors[best] / max(error, 1e-300) for name, error in rivals.items()}
    shares = (f"{ratio:.2f} times {_RIVALS[name]}'s" for name, ratio in ratios.items())
    log.info("Its error on them is %s.", ", and ".join(shares))
    _warn_of_better(ratios, models[best])
    return best, {
        "views": count,
        **{f"over_{name}": round(ratio, 3) for name, ratio in ratios.items()},
        "by_step": [round(error / max(errors[0], 1e-300), 3) for error in errors],
    }
