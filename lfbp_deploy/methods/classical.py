"""The methods that need no model: filtered back-projection, total variation and least squares."""

from dataclasses import replace

import numpy as np

from lfbp_core import Backend, Geometry, LfbpError
from lfbp_core.fbp.sufficiency import check_travel
from lfbp_core.fbp.weights import ClassicalWeights, classical_weights
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.model.primal_dual import Iteration, PrimalDual
from lfbp_core.support.messages import warn
from lfbp_deploy.methods.filtering import FilterStage, Ramp, voxel_footprint
from lfbp_deploy.methods.iterative.proximal import LEAST_DEPTH
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.padding import AUTOMATIC, PaddingRules
from lfbp_deploy.methods.plates.rays import SolverChoice, choose_solver, name_of
from lfbp_deploy.methods.steps.fbp import ExtendIntoPadding, FilteredBackprojection, StoreImage
from lfbp_deploy.methods.steps.nesterov import Nesterov
from lfbp_deploy.methods.steps.plate_iterations import PlateIterations
from lfbp_deploy.methods.steps.preparation import CheckConsistency, PrepareViews
from lfbp_deploy.methods.steps.primal_dual import PrimalDualIterations
from lfbp_deploy.methods.steps.step import Step

_HALF_TURN = 0.98 * np.pi  # less a view or two, which no one would miss
_NESTEROV_ITERATIONS = 50
_TV_ITERATIONS, _WEDGE_ITERATIONS = 40, 120  # only the prior fills a missing wedge, a little in each iteration
# The primal step sizes, times the contrast. Long steps fill in what was not measured, and short ones converge.
_FIRST_THRESHOLD, _WEDGE_THRESHOLD, _LAST_THRESHOLD = 1.0, 4.0, 0.3
# With many views, the iterations start from FBP and keep one step size. It follows the weight a little.
_MANY_VIEWS, _START, _NEAR_THRESHOLD, _BLEND = 100, "ram-lak", 0.7, 0.3
# It has converged at this share of its largest change, in a volume and in a few slices. On seven simulated scans,
# the error was then at most 1.03 times that of 40 iterations from zero.
_TOLERANCE, _FLAT_TOLERANCE = 0.04, 0.015
_PLATE_ITERATIONS, _WEDGE_PLATE_ITERATIONS = 16, 48
_PLATE_THRESHOLD, _PLATE_GAIN, _PLATE_STRENGTH = 0.4, 1.4, 0.5  # fitted with the filters of its views
_STRENGTH_FOR_FLAWS = 0.5  # with many views; at 1, the error is lower but some scans fail `lfbp qualify`
_STRENGTHS = (1e-6, 1e6)  # past these, single precision gives out


def _windowed(geometry: Geometry, weights: ClassicalWeights, name: str, cutoff: float) -> dict[str, FilterStage]:
    return {name: FilterStage(Ramp(weights, name, cutoff, voxel_footprint(geometry)), weights.margins)}


def windowed_fbp(
    geometry: Geometry, weights: ClassicalWeights, name: str, *, cutoff: float, backend: str | Backend
) -> Method:
    filters = _windowed(geometry, weights, name, cutoff)
    description = {"method": "fbp", "filter": name, "cutoff": cutoff}
    return Method("FBP", geometry, [FilteredBackprojection(name)], backend, description, filters)


def classical_fbp(geometry: Geometry, name: str, *, cutoff: float, backend: str | Backend) -> Method:
    """`windowed_fbp`, with a warning where the scan does not suit it."""
    check_travel(geometry)
    weights = classical_weights(geometry)
    if not weights.orbit.level:
        warn(
            "no-textbook-filter",
            "This orbit has no textbook filter, so grey values are rough. A trained model does better.",
        )
    elif weights.orbit.coverage < _HALF_TURN:
        degrees = np.rad2deg(weights.orbit.coverage)
        warn("limited-angle", f"The views cover only {degrees:.0f} degrees, so some edges are lost.")
    return windowed_fbp(geometry, weights, name.lower(), cutoff=cutoff, backend=backend)


def check_strength(strength: float) -> None:
    if not _STRENGTHS[0] <= strength <= _STRENGTHS[1]:
        raise LfbpError(f"--strength is a positive factor on the smoothing, such as 2, not {strength:g}.")


def check_iterations(iterations: int | None, strength: float = 1.0) -> None:
    check_strength(strength)
    if iterations is not None and iterations < 1:
        raise LfbpError(f"The number of iterations must be 1 or more, not {iterations}.")


def _has_many_views(geometry: Geometry) -> bool:
    """Whether the scan is so complete that FBP's image is already near the solution."""
    orbit = trace_orbit(geometry)
    return (
        geometry.views >= _MANY_VIEWS
        and orbit.ordinary
        and not orbit.misses_wedge
        and not axial_travel_of(geometry)
    )


def variation_method(
    geometry: Geometry,
    *,
    strength: float | None = None,
    iterations: int | None = None,
    backend: str | Backend = "auto",
    padding: PaddingRules = AUTOMATIC,
    from_zero: bool = False,
    weighted: bool = False,
) -> Method:
    """from_zero: iterate as for few views, however many there are. weighted: see `choose_solver`."""
    if strength is None:
        strength = _STRENGTH_FOR_FLAWS if _has_many_views(geometry) else 1.0
    check_iterations(iterations, strength)
    has_wedge = trace_orbit(geometry).misses_wedge
    depth = (padding.whole or geometry.volume).shape[0]
    solver = SolverChoice()
    if name_of(backend) in ("auto", "fast"):  # any other is asked for its own projector
        solver = choose_solver(geometry, padding, weighted=weighted)
    check = CheckConsistency(padding.is_box_of_plate(geometry))
    if solver.in_layers:
        count = iterations or (_WEDGE_PLATE_ITERATIONS if has_wedge else _PLATE_ITERATIONS)
        each = Iteration(threshold=_PLATE_THRESHOLD, gain=_PLATE_GAIN, strength=_PLATE_STRENGTH * strength)
        rounds = (each,) * (count + 1)
        description = {"method": "tv", "strength": strength, "iterations": count, **solver.description}
        steps = [PlateIterations(PrimalDual(rounds=rounds), depth=depth), check]
        return Method("total variation", geometry, steps, backend, description, padding=padding)
    count = iterations or (_WEDGE_ITERATIONS if has_wedge else _TV_ITERATIONS)
    if from_zero or not _has_many_views(geometry):
        thresholds = np.geomspace(_WEDGE_THRESHOLD if has_wedge else _FIRST_THRESHOLD, _LAST_THRESHOLD, count + 1)
        rounds = tuple(Iteration(threshold=size, strength=strength) for size in thresholds.tolist())
        start = list[Step]()
        filters = {}
        tolerance = 0.0
    else:
        each = Iteration(threshold=_NEAR_THRESHOLD * strength**_BLEND, blend=_BLEND, strength=strength)
        rounds = (each,) * (count + 1)
        start = [FilteredBackprojection(_START), ExtendIntoPadding()]
        filters = _windowed(geometry, classical_weights(geometry), _START, 1.0)
        tolerance = 0.0 if iterations else _TOLERANCE if depth >= LEAST_DEPTH else _FLAT_TOLERANCE
        padding = replace(padding, tight=depth >= LEAST_DEPTH)  # the weight for fewer slices counts their padding
    steps = [
        PrepareViews(),
        *start,
        StoreImage(),
        PrimalDualIterations(PrimalDual(rounds=rounds), depth=depth, tolerance=tolerance),
        check,
    ]
    description = {"method": "tv", "strength": strength, "iterations": count}
    return Method(
        "total variation", geometry, steps, backend, description, filters, padding, remarks=solver.remarks
    )


def nesterov_method(
    geometry: Geometry,
    *,
    iterations: int | None,
    nonnegative: bool,
    backend: str | Backend,
    padding: PaddingRules = AUTOMATIC,
) -> Method:
    check_iterations(iterations)
    step = Nesterov(iterations or _NESTEROV_ITERATIONS, nonnegative)
    description = {"method": "nesterov", "iterations": step.iterations, "nonnegative": nonnegative}
    return Method("Nesterov", geometry, [PrepareViews(), StoreImage(), step], backend, description, padding=padding)
