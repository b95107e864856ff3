"""Tries a model on a real scan, which has no true volume: it must predict views that it was not given.

Errors are weighted by the ramp, so that by the Fourier slice theorem they count as errors of the image would. The
held-back views' own noise adds the same amount to each method's error.
"""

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
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks
from lfbp_core.truncation.detection import is_plate
from lfbp_core.truncation.padding import PaddedGrid, padded_grid, truncation_of
from lfbp_deploy.methods.classical import variation_method, windowed_fbp
from lfbp_deploy.methods.learned import LoadedModel, learned_method
from lfbp_deploy.methods.method import Method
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
_RIVALS = {"classical": "the classical filter", "tv": "total variation"}


def _held(views: int) -> Indices:
    count = min(_MOST_HELD, views // _EVERY)
    return ((np.arange(count) + 0.5) * views / count).astype(np.int64)


def _middle_part(geometry: Geometry) -> Geometry:
    grid = geometry.volume
    most = (grid.shape[0], _PLATE_WIDTH, _PLATE_WIDTH) if is_plate(geometry) else (_SLICES, *grid.shape[1:])
    shape = [min(side, limit + (side - limit) % 2) for side, limit in zip(grid.shape, most, strict=True)]
    return geometry.with_volume(VolumeGrid((shape[0], shape[1], shape[2]), grid.voxel_size, grid.center))


def _error(padded: PaddedGrid, residual: Float32) -> float:
    if padded.mask:
        padded.mask.apply(residual, np.arange(len(residual)))
    steps = np.diff(residual, axis=2)  # with the filter below, this makes the square root of a Hann-windowed ramp
    frequencies = np.fft.rfftfreq(steps.shape[2])[1:]
    weights = frequencies / np.tan(np.pi * frequencies) ** 2
    return float((np.abs(np.fft.rfft(steps)[..., 1:]) ** 2 * weights).mean())


def _errors(model: LoadedModel, scan: Acquisition, backend: str) -> dict[str, float] | None:
    whole = scan.geometry
    part = _middle_part(scan.geometry)
    truncation = truncation_of(part, scan.read, whole.volume)
    working = padded_grid(part, truncation, whole.volume).geometry
    needed, rows = views_needed(working), rows_needed(working)
    part = reframe(part.select_views(needed), rows=rows)
    if (
        work_of_an_iteration(working.select_views(needed)) > _MOST_WORK
        or np.prod(part.projection_shape) > _MOST_PIXELS
    ):
        return None
    views = np.empty(part.projection_shape, dtype=np.float32)
    with progress("Reading the scan", part.views) as advance:
        for run in chunks(part.views, 8):
            views[run] = scan.read(needed[run])[:, rows]
            advance(run.stop - run.start)
    held = _held(part.views)
    kept = np.setdiff1d(np.arange(part.views), held)
    padded = padded_grid(part, truncation, whole.volume)
    given, tested = padded.select_views(kept), padded.select_views(held)

    tv = variation_method(given.geometry, strength=1.0, backend=backend)
    measured, expected = views[kept], views[held]
    if given.has_exterior:
        expected -= ExteriorEstimate(padded, tv.backend, views.__getitem__).exterior_views(held)
    learned = learned_method(model, given.geometry, backend=backend, allow_drift=True, quiet=True)
    weights = classical_weights(given.geometry)
    methods: dict[str, Method] = {"the model": learned, _RIVALS["tv"]: tv}
    for name in ("ram-lak", "hann"):
        methods[f"the {name} filter"] = windowed_fbp(given.geometry, weights, name, cutoff=1.0, backend=backend)
    projector = Projector(tv.backend, tested.geometry)
    errors = []
    for step, (name, method) in enumerate(methods.items(), 1):
        log.info("Check %d of %d: reconstructing with %s.", step, len(methods), name)
        image = method.run_on(given if method.projects else PaddedGrid(given.geometry), measured)
        errors.append(_error(tested, expected - projector.forward(image[None])[0]))
    return {"model": errors[0], "tv": errors[1], "classical": min(errors[2:])}


def check_on_scan(
    model: Path, path: Path, options: ScanOptions, geometry: Geometry, backend: str
) -> dict[str, Any] | None:
    """The model's error on held-back views over each rival's, or None if the scan does not allow a check."""
    loaded = LoadedModel(model)
    if geometry.views < _LEAST_VIEWS or not loaded.stored.has_one_filter:
        log.info("The model is not checked on the scan: that takes %d views, and a shared filter.", _LEAST_VIEWS)
        return None
    log.info("Checking the model on %d views that it is not given.", len(_held(geometry.views)))
    with closing(open_acquisition(path, options, geometry=geometry, survey="none")) as scan:
        errors = _errors(loaded, scan, backend)
    if errors is None:
        log.warning("The scan is too large to check the model on. Compare a few slices with --box and --method tv.")
        return None
    ratios = {name: errors["model"] / max(errors[name], 1e-300) for name in _RIVALS}
    log.info(
        "Its error on them is %.2f times the classical filter's, and %.2f times total variation's.",
        *ratios.values(),
    )
    if better := [name for name, ratio in ratios.items() if ratio > _CLEARLY]:
        advice = "Use --method tv" if "tv" in better else "Use no model"
        advice += (
            "." if loaded.stored.manifest.recipe["filter"]["passes"] == "auto" else ", or train with --passes auto."
        )
        log.warning(
            "The model predicts this scan's views worse than %s. %s",
            " and ".join(_RIVALS[name] for name in better),
            advice,
        )
    return {
        "views": len(_held(geometry.views)),
        **{f"over_{name}": round(ratio, 3) for name, ratio in ratios.items()},
    }
