"""Arrays and matrices in the form that the kernels take."""

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32, Float64

NEGLIGIBLE = 1e-6  # pixels
MARGIN = 34  # zeros on each side of a sinogram: more than two of the widest vectors
MOST_SLICES = 16  # that go side by side in a stack: a cache line
BAND = 12  # lines of a slice: whole tiles, at any vector width


def index_to_world(geometry: Geometry) -> Float64:
    """`(4, 4)`, from a voxel's index (x, y, z, 1) to its place."""
    to_world = np.diag([*geometry.volume.voxel_size[::-1], 1.0])
    to_world[:3, 3] = [axis[0] for axis in geometry.volume.coordinates()[::-1]]
    return to_world


def index_matrices(geometry: Geometry) -> Float64:
    """`(views, 3, 4)`, from a voxel's index (x, y, z, 1) to (column * w, row * w, w)."""
    return np.asarray(geometry.matrices @ index_to_world(geometry))


def bordered(matrices: Float64, columns: int, rows: int) -> Float64:
    """For a detector that has so many more pixels before each axis."""
    return matrices + np.array([columns, rows, 0])[:, None] * matrices[:, 2:]


def writable(array: Float32) -> Float32:
    """numba would compile each kernel a second time for read-only input."""
    return array if array.flags.writeable else array.copy()


def aligned_zeros(shape: tuple[int, ...]) -> Float32:
    """An array of zeros that starts on a cache line."""
    count = int(np.prod(shape))
    block = np.zeros(count + 16, dtype=np.float32)
    skip = -block.ctypes.data % 64 // 4
    return block[skip : skip + count].reshape(shape)
