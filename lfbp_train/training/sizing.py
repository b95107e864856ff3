"""How much of a scan a step works on, and whether that fits in memory."""

import math

import psutil

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.vectors import reframe
from lfbp_core.support.files import byte_size
from lfbp_deploy.methods.iterative.proximal import LEAST_DEPTH
from lfbp_train.data.phantoms import is_stack
from lfbp_train.recipes.proxy import why_irreducible
from lfbp_train.recipes.schema import Recipe

_STACK_ROWS = 4  # enough for objects to differ from row to row
# Copies that a step holds: of the scan for each stage, and of the volume for each stage and edge step.
_SCAN_COPIES = {"shared": 7, "per_view": 22}
_VOLUME_COPIES, _EDGE_STEP_COPIES = 3, 10


def training_geometry(geometry: Geometry, recipe: Recipe) -> Geometry:
    """`geometry`, or a few rows of a parallel stack, all of whose rows share one filter."""
    rows = geometry.detector_shape[0]
    kept = LEAST_DEPTH if recipe.filter.passes == "auto" else _STACK_ROWS
    if not recipe.data.simulated or rows <= kept or not is_stack(geometry, recipe.filter):
        return geometry
    part = reframe(geometry, rows=slice(rows // 2 - kept // 2, rows // 2 + kept // 2))
    grid = geometry.volume
    pitch = abs(geometry.vectors[0, 11])
    shape = (kept, *grid.shape[1:])
    center = (part.vectors[0, 5], *grid.center[1:])
    return part.with_volume(type(grid)(shape, (pitch, *grid.voxel_size[1:]), center))


def check_memory(geometry: Geometry, recipe: Recipe) -> None:
    views = math.prod(geometry.projection_shape)
    voxels = math.prod(geometry.volume.shape)
    per_stage = _SCAN_COPIES[recipe.filter.sharing] * views + _VOLUME_COPIES * voxels
    edge_steps = recipe.filter.unrolled * recipe.filter.edge_prior
    needed = 4 * ((recipe.filter.unrolled + 1) * per_stage + edge_steps * _EDGE_STEP_COPIES * voxels)
    if needed > psutil.virtual_memory().total:
        raise LfbpError(
            f"A training step needs about {byte_size(needed)}, more than this machine has, and no proxy can "
            f"stand in, as {why_irreducible(recipe, geometry) or 'training.reduction rules it out'}. "
            "Change that, or bin the detector."
        )
