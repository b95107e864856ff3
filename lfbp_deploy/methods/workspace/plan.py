"""The sizes of the pieces in which a workspace does its work."""

import math
from dataclasses import dataclass

from lfbp_core import Geometry
from lfbp_core.support.threads import thread_count
from lfbp_deploy.methods.workspace.blocks import BLOCK_COPIES

_LEAST_BLOCK = 2**21  # voxels; smaller blocks would be mostly halo


@dataclass(frozen=True)
class Plan:
    group: int  # views in one task, which share one reading of the volume
    batch: int  # views that are filtered at a time
    backprojected: int  # whole views that are back-projected at a time
    slab: int  # slices in one task
    sinograms: int = 1  # in one task
    block: int = 0  # voxels that each thread filters at a time
    holds_volume: bool = False  # whether the whole volume stays in memory
    parts: int = 1  # the tasks that a cluster can run at once


def in_one_piece(geometry: Geometry) -> Plan:
    """For a workspace in memory. The blocks that are at work together take about two copies of a large volume."""
    views, rows, _ = geometry.projection_shape
    shape = geometry.volume.shape
    block = max(_LEAST_BLOCK, 2 * math.prod(shape) // (BLOCK_COPIES * thread_count()))
    return Plan(views, views, views, shape[0], rows, block, holds_volume=True)
