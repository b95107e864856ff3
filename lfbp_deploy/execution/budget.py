"""How to cut the work so that it stays within a memory budget."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.support.arrays import Indices, ceil_div
from lfbp_core.support.files import byte_size
from lfbp_core.support.threads import chunks, thread_count
from lfbp_deploy.iterative.priors import BLOCK_COPIES, least_block
from lfbp_deploy.options import parse_bytes

_SHARE_OF_FREE = 0.5  # the rest is for the file cache and the scanner's own software
_GROUP_BYTES, _GROUP_VIEWS = 2**27, 64  # a group that has both makes light of reading the volume
_COPIES_PER_VIEW = 4  # line integrals, filtered, the backend's own layout, and the allocator's slack
_COPIES_PER_SLICE = 4  # while one is converted and written
_WORK_PER_VIEW = {"classical": 8, "graph": 24}  # each thread corrects and filters a view, and holds its spectra
_LEAST_THREAD_BYTES = 2**18  # small views are filtered in batches of this size
_COPIES_PER_SINOGRAM = 14  # Algotom's sorting and fitting, in double precision
_GRIDDING_WORK = 8  # sinograms and slices for each thread: the waves, their order and the fine grid
_ROWS_BESIDE_SLAB = 6  # that interpolation and the backend's border add
_EDGE_WORK = 12  # slices for each thread: slopes, weights and spectra
_MOMENT_WORK = 12  # slices; the moments of the 40 slices around a slab, and their sums
_SLAB_COPIES = 3  # the slab, the backend's own layout, and its moments or a cropped copy
_BATCH_COPIES = 5  # line integrals, the residual, a blurred copy, a mask, and the filtered view; rounds add two
_SHARE_FOR_VIEWS = 0.55  # each group reads the whole volume, so groups should be large
_CGROUP = Path("/sys/fs/cgroup/memory.max")


def budget_bytes(memory: str | None) -> int:
    if memory is not None:
        return parse_bytes(memory)
    import psutil

    limit = _CGROUP.read_text().strip() if _CGROUP.is_file() else ""
    return int(_SHARE_OF_FREE * min(psutil.virtual_memory().available, int(limit) if limit.isdigit() else math.inf))


def view_groups(views: int, size: int) -> list[Indices]:
    """Groups of at most `size` views. Views a quarter of the scan apart stay together, which the kernels like."""
    quarter = views // 4 if size >= 4 else 0
    groups = [
        (np.arange(quarter)[run] + quarter * np.arange(4)[:, None]).ravel() for run in chunks(quarter, size // 4)
    ]
    rest = np.arange(4 * quarter, views)
    return groups + [rest[run] for run in chunks(len(rest), size)]


@dataclass(frozen=True)
class Plan:
    group: int  # views at a time
    slab: int  # slices at a time
    ring_rows: int  # sinograms at a time
    batch: int = 1  # views that are filtered at a time, where that is fewer than a group
    block: int = 0  # voxels that each thread's prior works on at a time


def too_small(budget: int, least: float, why: str) -> LfbpError:
    return LfbpError(
        f"A memory budget of {byte_size(budget)} is too small: {why}. "
        f"Give --memory {math.ceil(least / 1e6)}MB or more, or bin the scan."
    )


def _filtering_work(view: int, model_bytes: int) -> int:
    return thread_count() * max(view, _LEAST_THREAD_BYTES) * _WORK_PER_VIEW["graph" if model_bytes else "classical"]


def _ring_work(geometry: Geometry) -> int:
    views, rows, columns = geometry.projection_shape
    return _COPIES_PER_SINOGRAM * 4 * views * columns * min(rows, thread_count())


def plan_slabs(
    widened: Geometry, budget: int, *, model_bytes: int, rings: bool, on_gpu: bool = False, all_views: bool = False
) -> Plan:
    """A GPU copies the whole slab back after each group, so there the groups are as large as they can be.

    all_views: slabs are so thin that one group holds their rows of every view, as gridding needs.
    """
    views, rows, columns = widened.projection_shape
    view, sinogram = 4 * rows * columns, 4 * views * columns
    depth, one_slice = widened.volume.shape[0], 4 * math.prod(widened.volume.shape[1:])
    fixed = model_bytes + _filtering_work(view, model_bytes) + _COPIES_PER_SLICE * one_slice
    if all_views:
        fixed += (min(thread_count(), depth) + 1) * _GRIDDING_WORK * (sinogram + one_slice)
    ring_work = _ring_work(widened) if rings else 0
    least = fixed + max(_COPIES_PER_VIEW * view + one_slice, ring_work + sinogram)
    if budget < least:
        raise too_small(budget, least, "it cannot hold the work on one view and one slice")
    room = budget - fixed
    for_views = min(_GROUP_BYTES * _COPIES_PER_VIEW, room // 2, room - one_slice)
    beside_volume, most = room - depth * one_slice, min(room // 2, room - one_slice)
    if on_gpu:
        for_views = beside_volume if beside_volume >= room // 4 else most
    else:  # large views come in larger groups, but not at the price of scratch files
        spare = beside_volume if beside_volume >= for_views else most
        for_views = max(for_views, min(_GROUP_VIEWS * _COPIES_PER_VIEW * view, spare))
    if all_views:
        for_views = min(3 * room // 4, room - one_slice)
    group = int(np.clip(for_views // (_COPIES_PER_VIEW * view), 1, views))
    slab = min(depth, (room - group * view * _COPIES_PER_VIEW) // one_slice)
    if all_views and group < views:
        slab = min(slab, max(2, (rows // ceil_div(views, group) - _ROWS_BESIDE_SLAB) * depth // rows))
    return Plan(group, slab, int(np.clip((room - ring_work) // sinogram, 1, rows)))


def plan_tiles(
    widened: Geometry, budget: int, *, model_bytes: int, rings: bool, parts: int, reach: int | None = None
) -> Plan:
    """`widened` has the working grid. A group is held twice: as a sum over slabs, and as one slab's share.

    reach: that of the rounds' prior, or None for unrolled passes.
    """
    views, rows, columns = widened.projection_shape
    view, sinogram = 4 * rows * columns, 4 * views * columns
    depth, one_slice = widened.volume.shape[0], 4 * math.prod(widened.volume.shape[1:])
    batch = thread_count() * max(1, _LEAST_THREAD_BYTES // view)
    slices = _EDGE_WORK * thread_count() + _MOMENT_WORK if reach is None else _COPIES_PER_SLICE
    fixed = model_bytes + _filtering_work(view, model_bytes) + slices * one_slice
    per_block_voxel = 4 * BLOCK_COPIES * thread_count()
    ring_work = _ring_work(widened) if rings else 0
    pieces = max(
        2 * view / _SHARE_FOR_VIEWS,
        _SLAB_COPIES * one_slice / (1 - _SHARE_FOR_VIEWS),
        (_BATCH_COPIES + 2 * (reach is not None)) * batch * view / (1 - _SHARE_FOR_VIEWS),
        per_block_voxel * least_block(widened.volume.shape, reach or 0),
    )
    if budget < (least := fixed + max(pieces, ring_work + sinogram)):
        raise too_small(budget, least, "it cannot hold the work on a few views and one slice")
    room = budget - fixed
    group = min(ceil_div(views, parts), int(_SHARE_FOR_VIEWS * room / (2 * view)))
    slab = min(ceil_div(depth, parts), int((1 - _SHARE_FOR_VIEWS) * room / (_SLAB_COPIES * one_slice)))
    return Plan(
        max(1, group),
        max(1, slab),
        int(np.clip((room - ring_work) // sinogram, 1, rows)),
        batch,
        room // per_block_voxel,
    )
