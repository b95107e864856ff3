"""How the 3D kernels cut a volume into tiles. Places and sizes are (x, y, z); an array's shape is (z, y, x)."""

import numpy as np

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Float64, ceil_div
from lfbp_core.support.threads import chunks, thread_count

from ._jit import inline, runs_in

Triple = tuple[int, int, int]


def tile_count(shape: tuple[int, ...], tile: Triple) -> int:
    return ceil_div(shape[2], tile[0]) * ceil_div(shape[1], tile[1]) * ceil_div(shape[0], tile[2])


def tile_shares(grid: VolumeGrid, tile: Triple, radius: float, per_thread: int) -> list[slice]:
    """Runs of the tiles that come within `radius` of the z axis, enough that no thread idles for long."""
    _, y, x = grid.coordinates()
    gaps = []
    for places, side in ((y, tile[1]), (x, tile[0])):
        gaps.append(np.minimum.reduceat(np.abs(places), np.arange(0, len(places), side)))
    wanted = np.tile((np.hypot(gaps[0][:, None], gaps[1]) <= radius).ravel(), ceil_div(grid.shape[0], tile[2]))
    size = ceil_div(int(wanted.sum()), thread_count() * per_thread)
    return [
        slice(start + run.start, start + run.stop)
        for start, stop in np.flatnonzero(np.diff(wanted, prepend=0, append=0)).reshape(-1, 2).tolist()
        for run in chunks(stop - start, size)
    ]


@inline
def tile_bounds(index: int, shape: tuple[int, ...], tile: Triple) -> tuple[Triple, Triple]:
    """The first voxel and the size of a tile."""
    across, down = runs_in(shape[2], tile[0]), runs_in(shape[1], tile[1])
    x = index % across * tile[0]
    y = index // across % down * tile[1]
    z = index // (across * down) * tile[2]
    return (x, y, z), (min(tile[0], shape[2] - x), min(tile[1], shape[1] - y), min(tile[2], shape[0] - z))


@inline
def coordinate(matrices: Float64, view: int, axis: int, voxel: Triple) -> float:
    """One homogeneous coordinate of a voxel's projection."""
    x, y, z = voxel
    return (
        matrices[view, axis, 0] * x
        + matrices[view, axis, 1] * y
        + matrices[view, axis, 2] * z
        + matrices[view, axis, 3]
    )
