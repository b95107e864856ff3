"""Gives each of several stacked scans its pose: its height, and how the part has turned and slipped."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float64
from lfbp_core.support.limits import MAX_SIDE
from lfbp_core.support.listening import progress
from lfbp_deploy.calibration.heights import HeightFinder
from lfbp_deploy.calibration.overlap import Profile, coarse_grid, likeliest_turn, memory_to_compare
from lfbp_deploy.calibration.poses import Pose
from lfbp_deploy.calibration.scales import Sample
from lfbp_deploy.calibration.slips import find_pose
from lfbp_deploy.options.budget import budget_bytes, check_budget
from lfbp_deploy.options.forms import parse_heights
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition


def _profiles(parts: Sequence[Acquisition], turns: Sequence[float]) -> list[Profile]:
    grid = coarse_grid(parts[0].geometry)
    profiles = []
    with progress("Comparing scans", len(parts)) as advance:
        for part, turn in zip(parts, turns, strict=True):
            profiles.append(
                Profile(part.read, replace(part.geometry, vectors=Pose(turn).vectors_of(part.geometry)), grid)
            )
            advance(1)
    return profiles


def _heights(
    parts: Sequence[Acquisition], names: Sequence[str], options: ScanOptions, remarks: list[str]
) -> Float64:
    profiles = _profiles(parts, [0.0] * len(parts))
    finder = HeightFinder(profiles, names, remarks)
    stages = [part.stored.height for part in parts]
    if given := options.heights and parse_heights(options.heights):
        if not np.ptp(given) < MAX_SIDE * parts[0].geometry.volume.voxel_size[0]:
            raise LfbpError(
                f"--heights would make a volume of over {MAX_SIDE} slices. Give them in the geometry's unit."
            )
        return finder.given(np.array(given))
    if not options.heights and None not in stages and len(set(stages)) == len(parts):
        return finder.stated(np.array(stages))
    try:
        return finder.measured()
    except LfbpError:  # the scans may start at other angles
        if options.trust_geometry:
            raise
        turns = [0.0, *accumulate(likeliest_turn(*pair) for pair in pairwise(profiles))]
        del finder, profiles
        return HeightFinder(_profiles(parts, turns), names, remarks).measured()


def poses_of(
    parts: Sequence[Acquisition], names: Sequence[str], options: ScanOptions, memory: str | None, remarks: list[str]
) -> list[Pose]:
    """The lowest scan is neither turned nor moved sideways. `remarks` gains what was found."""
    budget = budget_bytes(memory)
    needed = memory_to_compare(parts[0].geometry, coarse_grid(parts[0].geometry), len(parts))
    check_budget(budget, needed, "it cannot hold the overlap of the stacked scans")
    poses = [Pose(z=height) for height in _heights(parts, names, options, remarks).tolist()]
    if options.trust_geometry:
        return poses
    order = sorted(range(len(parts)), key=lambda number: poses[number].z)
    samples = (
        Sample.of(parts[at].read_view, parts[at].geometry, budget=budget / 2 if memory else math.inf)
        for at in order
    )
    for (low, high), pair in zip(pairwise(order), pairwise(samples), strict=True):
        found = find_pose(*pair, Pose(z=poses[high].z - poses[low].z))
        poses[high] = poses[low].after(found)._replace(z=poses[high].z)
        if any(found[:3]):
            remarks.append(
                f"From {names[low]} to {names[high]}, the part has turned by {0 - found.turn:.2f} degrees "
                f"and slipped by {math.hypot(found.x, found.y):.3g}, which is allowed for."
            )
    return poses
