"""How the 3D kernels cut a volume into tiles. Places and sizes are (x, y, z); an array's shape is (z, y, x)."""

from lfbp_core.support.arrays import Float64, ceil_div

from ._jit import inline, runs_in

Triple = tuple[int, int, int]


def tile_count(shape: tuple[int, ...], tile: Triple) -> int:
    return ceil_div(shape[2], tile[0]) * ceil_div(shape[1], tile[1]) * ceil_div(shape[0], tile[2])


@inline
def tile_bounds(index: int, shape: tuple[int, ...], tile: Triple) -> tuple[Triple, Triple]:
    """The first voxel and the size of a tile."""
    across, down = runs_in(shape[2], tile[0]), runs_in(shape[1], tile[1])
    x, y, z = index % across * tile[0], index // across % down * tile[1], index // (across * down) * tile[2]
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
