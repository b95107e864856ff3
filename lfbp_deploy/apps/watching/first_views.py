"""Measures a scan's geometry and rings on its first views, so that the volume need not wait for the last one."""

from dataclasses import replace
from itertools import product

import numpy as np

from lfbp_core import Geometry
from lfbp_deploy.calibration.fitting import LEAST_SHIFT
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.correction import of_kind
from lfbp_deploy.pipeline.corrections.stripes import Stripes
from lfbp_deploy.pipeline.geometry_check import checked
from lfbp_deploy.pipeline.setting_up import fitted, resting_on_axis

SHARE = 0.75  # of the views; in a full turn, two thirds of those have an opposite one
_RINGS_LEFT = 0.5  # of their RMS; faint ones come and go with the noise


def measured_on(scan: Acquisition, count: int, budget: float) -> Acquisition:
    """A scan of which `count` views are there, with the geometry and the corrections that those show."""
    early = fitted(replace(scan, present=scan.present[:count]), provisional=True)
    if not scan.options.trust_geometry:
        early = checked(early, lambda _: (), budget)
    return replace(fitted(early, only=resting_on_axis(early) | {Stripes.name}), present=scan.present)


def _pixels_apart(one: Geometry, other: Geometry) -> float:
    """The RMS distance between their shadows of points half way out to the volume's corners."""
    grid = one.volume
    points = grid.center + np.array(list(product((-0.25, 0.25), repeat=3))) * grid.shape * grid.voxel_size
    shadows = [each.matrices @ np.c_[points[:, ::-1], np.ones(8)].T for each in (one, other)]
    moves = np.subtract(*(each[:, :2] / each[:, 2:] for each in shadows))
    return float(np.sqrt(2 * np.mean(moves**2)))


def with_early_values(final: Acquisition, early: Acquisition) -> Acquisition:
    """The finished scan with what its first views showed, if all the views bear that out."""
    if early.options != final.options or len(early.present) != len(final.present):
        return final
    ours, theirs = (of_kind(Stripes, each.corrections) for each in (final, early))
    wanted, removed = (each.offsets if each else np.zeros(1) for each in (ours, theirs))
    has_rings = np.linalg.norm(wanted - removed) > _RINGS_LEFT * np.linalg.norm(wanted)
    if has_rings or _pixels_apart(final.geometry, early.geometry) > LEAST_SHIFT:
        return final
    corrections = tuple(theirs if each is ours and theirs else each for each in final.corrections)
    told = [remark for remark in final.remarks.get("geometry", []) if remark not in map(str, final.changes)]
    remarks = {"geometry": [*map(str, early.changes), *told], Stripes.name: early.remarks.get(Stripes.name, [])}
    scan = replace(
        final,
        planned=early.planned,
        changes=early.changes,
        corrections=corrections,
        remarks=final.remarks | remarks,
    )
    return fitted(scan, only=resting_on_axis(scan))
