"""A downscaled proxy for a large scan, so that the cost of training does not grow with the scan.

A proxy keeps the orbit, the cone angle, and the size of a voxel beside a pixel, but has fewer of both. Where
rays cross fewer voxels, it also has fewer views and more noise, so that a voxel sees as much of both streaks and
noise as in the scan. What suits the proxy then suits the scan, at all but the lowest frequencies.

The proxy of a helical or a stacked scan is also shorter: it holds as much of the part as one view sees.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.coarse import with_pixels
from lfbp_core.geometry.orbit import TURN, trace_orbit
from lfbp_core.geometry.selecting import views_needed, views_per_turn
from lfbp_core.geometry.vectors import axial_travel_of, height_columns, pitch_at_origin
from lfbp_core.support.arrays import Float64
from lfbp_core.truncation.detection import is_plate
from lfbp_deploy.methods.iterative.proximal import LEAST_DEPTH
from lfbp_train.recipes.schema import Data, Recipe, Reduction

_PLATE_DEPTH, _PLATE_WIDTH = 24, 112  # voxels; room for thin layers, and for padding that does not dominate
_CONE_WIDTH, _SLICE_WIDTH = 80, 256  # voxels; a step then takes about a second
_VIEWS = (16, 120)  # at least and at most; more views would only average the noise, which is lowered instead
_LEAST_ROWS = 4
_LEAST_PHOTONS = 100  # fewer would bias the logarithm
_LARGEST_DISC = 0.25  # of the width, as a radius
# A scan is trained as it is if a step takes no more than about 3 seconds and 2 GB.
_MOST_WORK = 6e9  # voxels times views, over all of a step's projections and back-projections
_MOST_VALUES = 6e7  # pixels of the scan, over all stages
_MOST_ITERATION_WORK = 6e7  # fitting `passes: auto` takes some thousand iterations
_PRIOR_VIEWS, _SLICES_FOR_ONE = 100, 4
_SLICES_A_STEP = 16
_OPERATIONS_A_PASS = 5  # a projection and a back-projection, the gradient of each, and a share of the last filter's


def _is_slicewise(geometry: Geometry) -> bool:
    is_level = geometry.beam == "parallel" and trace_orbit(geometry).ordinary and not axial_travel_of(geometry)
    return geometry.detector_shape[0] == 1 or is_level


def _shortened(geometry: Geometry) -> Geometry:
    """The middle stretch of a helix, or the middle one of stacked circles. Any other scan stays as it is."""
    if (travel := axial_travel_of(geometry)) is None:
        return geometry
    grid = geometry.volume
    level = float(np.median(travel.middles))
    depth = min(grid.shape[0], max(1, round(travel.view_height / grid.voxel_size[0])))
    grid = VolumeGrid((depth, *grid.shape[1:]), grid.voxel_size, (level, *grid.center[1:]))
    if not travel.parts:
        short = geometry.with_volume(grid)
        return short.select_views(views_needed(short))
    part = travel.parts[len(travel.parts) // 2]
    vectors = geometry.vectors[part]
    drop = travel.levels[part].mean()
    vectors[:, height_columns(geometry)] -= drop
    grid = replace(grid, center=(travel.middles[part].mean() - drop, *grid.center[1:]))
    return Geometry(geometry.beam, vectors, geometry.detector_shape, grid)


def why_irreducible(recipe: Recipe, geometry: Geometry) -> str | None:
    if not recipe.data.simulated:
        return "it learns from given pairs or a reference scan, not from phantoms"
    if recipe.filter.sharing == "per_view" or recipe.filter.weights == "per_pixel":
        return "it has a filter for each view or a weight for each pixel"
    return (
        None if classical_weights(geometry).views_alike else "its views are not turned copies of one upright view"
    )


def work_of_an_iteration(geometry: Geometry) -> float:
    """The cost of one iteration in voxels times views. The prior counts as some extra views."""
    depth, height, width = geometry.volume.shape
    # The planar kernels take about as long for one slice as for several.
    return float(height * width * (max(depth, _SLICES_FOR_ONE) * geometry.views + depth * _PRIOR_VIEWS))


def _is_large(recipe: Recipe, geometry: Geometry) -> bool:
    views, rows, columns = geometry.projection_shape
    depth, height, width = geometry.volume.shape
    if _is_slicewise(geometry):
        rows = depth = _SLICES_A_STEP
    if recipe.filter.passes == "auto":
        kept = min(1, LEAST_DEPTH / geometry.volume.shape[0]) if _is_slicewise(geometry) else 1
        if kept * work_of_an_iteration(geometry) > _MOST_ITERATION_WORK:
            return True
    passes = recipe.filter.unrolled
    work = (2 + _OPERATIONS_A_PASS * passes) * views * depth * height * width
    return work > _MOST_WORK or (passes + 1) * views * rows * columns > _MOST_VALUES


def _choose(geometry: Geometry, least: float = 1.0) -> Reduction:
    """`least` is a lower bound for the factor on the width."""
    depth, height, width = geometry.volume.shape
    seen = (
        geometry.detector_shape[1]
        * float(np.median(pitch_at_origin(geometry)[:, 1]))
        / geometry.volume.voxel_size[2]
    )
    across = float(max(height, width, seen))
    if is_plate(geometry):
        path = max(1.0, depth / _PLATE_DEPTH)
        factor = max(least, path, max(height, width, across / 1.5) / _PLATE_WIDTH)
    else:
        path = factor = max(least, across / (_SLICE_WIDTH if _is_slicewise(geometry) else _CONE_WIDTH))
    most = _VIEWS[1] * (_SLICE_WIDTH / _CONE_WIDTH if _is_slicewise(geometry) else 1)
    views = 4 * round(float(np.clip(views_per_turn(geometry) / path, _VIEWS[0], most)) / 4)
    return Reduction(width=float(factor), path=path, views=max(1.0, views_per_turn(geometry) / views))


def _for_a_crop(geometry: Geometry, uncropped: Geometry) -> Reduction | str:
    """The least reduction with which a cropped scan trains no slower than the proxy of the whole."""
    whole = _choose(uncropped)
    limit = work_of_an_iteration(_proxy_geometry(uncropped, whole, _LEAST_ROWS))
    if work_of_an_iteration(geometry) <= limit:
        return "none"
    choices = [_choose(geometry, least) for least in np.geomspace(1, whole.width, 16).tolist()]
    fitting = (
        each for each in choices if work_of_an_iteration(_proxy_geometry(geometry, each, _LEAST_ROWS)) <= limit
    )
    return next(fitting, choices[-1])


def with_reduction_decided(recipe: Recipe, geometry: Geometry, uncropped: Geometry | None = None) -> Recipe:
    """`recipe` with `reduction: auto` replaced by the factors, so that later versions resume the run unchanged."""
    asked: Any = recipe.training.reduction
    obstacle = why_irreducible(recipe, geometry)
    if obstacle and asked not in ("auto", "none"):
        raise LfbpError(f"training.reduction: this recipe cannot train on a proxy, as {obstacle}.")
    if asked in ("auto", "always") and not obstacle and axial_travel_of(geometry):
        short = _shortened(geometry)
        is_large = asked == "always" or _is_large(recipe, short)
        asked = _choose(short) if is_large else Reduction(width=1, path=1, views=1)
    if asked == "auto" and not obstacle and uncropped and _is_large(recipe, uncropped):
        asked = _for_a_crop(geometry, uncropped)
    if asked in ("auto", "always"):
        asked = _choose(geometry) if asked == "always" or (not obstacle and _is_large(recipe, geometry)) else "none"
    return recipe.model_copy(update={"training": recipe.training.model_copy(update={"reduction": asked})})


def _turned_views(geometry: Geometry, count: int) -> Float64:
    """`count` turned copies of one view, spread over the orbit as the scan's own are."""
    orbit = trace_orbit(geometry)
    first = orbit.azimuths.argmin()
    azimuths = np.sort(orbit.azimuths)
    turns = np.linspace(0, TURN, count, endpoint=False)
    rises = np.zeros(count)
    if travel := axial_travel_of(geometry):
        first, last = travel.angles.argmin(), travel.angles.argmax()
        turns = np.linspace(0, TURN * travel.turns, count) * np.sign(orbit.axis[2])
        rises = np.linspace(0, travel.levels[last] - travel.levels[first], count)
    elif len(orbit.holes):
        edge = (geometry.views / count - 1) / 2  # so that the ends of the arc stay where they are
        turns = (
            np.interp(np.linspace(edge, geometry.views - 1 - edge, count), np.arange(geometry.views), azimuths)
            - azimuths[0]
        )
    vectors = geometry.vectors[first].reshape(4, 3)
    cos = np.cos(turns)[:, None, None]
    sin = np.sin(turns)[:, None, None]
    along = np.outer(vectors @ orbit.axis, orbit.axis)
    turned = np.asarray(along + cos * (vectors - along) + sin * np.cross(orbit.axis, vectors)).reshape(count, 12)
    turned[:, height_columns(geometry)] += rises[:, None]
    return turned


def _proxy_geometry(geometry: Geometry, reduction: Reduction, least_depth: int) -> Geometry:
    def fewer(count: int, factor: float, least: int = 1) -> int:
        return min(count, max(least, round(count / factor)))

    grid = geometry.volume
    rows, columns = geometry.detector_shape
    factor = reduction.width
    depth = fewer(grid.shape[0], reduction.path, least_depth)
    shape = (depth, *(fewer(side, factor, 2 * _LEAST_ROWS) for side in grid.shape[1:]))
    small = VolumeGrid(shape, tuple(factor * np.array(grid.voxel_size)), grid.center)  # type: ignore[arg-type]
    turned = Geometry(
        geometry.beam, _turned_views(geometry, fewer(geometry.views, reduction.views)), (rows, columns), small
    )
    return with_pixels(turned, (fewer(rows, factor, least_depth), fewer(columns, factor)), (factor, factor))


def _proxy_data(data: Data, reduction: Reduction) -> Data:
    # In a voxel, the variance of the noise goes as (noise * path)^2 / views.
    noise = reduction.path / math.sqrt(reduction.views)
    changes: dict[str, Any] = {}
    if data.snr_db is not None:
        changes["snr_db"] = data.snr_db - 20 * math.log10(noise)
    if data.photons:
        changes["photons"] = max(data.photons / noise**2, min(data.photons, _LEAST_PHOTONS))
    if data.noise:
        changes["noise"] = data.noise.model_copy(update={"sigma": data.noise.sigma * noise})
    if data.specimen.spectrum:  # along a shorter ray, fine detail averages out less
        spectrum = tuple(level + math.log(reduction.path) for level in data.specimen.spectrum)
        changes["specimen"] = data.specimen.model_copy(update={"spectrum": spectrum})
    # Discs are sized as shares of the width. A plate's proxy is a small window, so it has fewer and larger ones.
    window = reduction.width / reduction.path
    discs = data.circles
    changes["circles"] = discs.model_copy(
        update={
            "radius": tuple(min(share * window, max(share, _LARGEST_DISC)) for share in discs.radius),
            "count": tuple(max(1, round(count / window**2)) for count in discs.count),
        }
    )
    return data.model_copy(update=changes)


def proxy(recipe: Recipe, geometry: Geometry) -> tuple[Recipe, Geometry]:
    """What is really trained. With no reduction, the very recipe and geometry that were given."""
    reduction = recipe.training.reduction
    if not isinstance(reduction, Reduction):
        return recipe, geometry
    small = recipe.model_copy(update={"data": _proxy_data(recipe.data, reduction)})
    least_depth = LEAST_DEPTH if recipe.filter.passes == "auto" else _LEAST_ROWS
    return small, _proxy_geometry(_shortened(geometry), reduction, least_depth)
