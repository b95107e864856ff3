"""How to cut the work so that it stays within a memory budget."""

import math

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.threads import thread_count
from lfbp_deploy.methods.workspace.blocks import BLOCK_COPIES, least_block
from lfbp_deploy.methods.workspace.plan import Plan
from lfbp_deploy.options.budget import check_budget

_GROUP_BYTES, _GROUP_VIEWS = 2**27, 64  # with groups this large, the cost of reading the volume for each is small
_SECTOR_GROUPS = 4  # for two-stage back-projection, which pays twice for each sector that a group cuts
_COPIES_PER_VIEW = 4  # line integrals, filtered, the backend's own layout, and the allocator's slack
_COPIES_PER_SLICE = 4  # while one is converted and written
_WORK_PER_VIEW = {"classical": 8, "graph": 24}  # each thread corrects and filters a view, and holds its spectra
_LEAST_THREAD_BYTES = 2**18  # small views are filtered in batches of this size
_COPIES_PER_SINOGRAM = 14  # for a correction, such as Algotom's sorting and fitting in double precision
_GRIDDING_WORK = 8  # sinograms and slices for each thread: the waves, their order and the fine grid
_ROWS_BESIDE_SLAB = 6  # that interpolation and the backend's border add
_EDGE_WORK = 12  # slices for each thread: gradients, weights and spectra
_MOMENT_WORK = 12  # slices; the moments of the 40 slices around a slab, and their sums
_SLAB_COPIES = 3  # the slab, the backend's own layout, and its moments or a cropped copy
# Line integrals, the residual, a blurred copy, a mask, and the filtered view. A dual variable adds two.
_BATCH_COPIES = 5
_SHARE_FOR_VIEWS = 0.55  # each group reads the whole volume, so groups should be large


def _filtering_work(view: int, model_bytes: int) -> int:
    return thread_count() * max(view, _LEAST_THREAD_BYTES) * _WORK_PER_VIEW["graph" if model_bytes else "classical"]


def _sinogram_work(geometry: Geometry) -> int:
    views, rows, columns = geometry.projection_shape
    return _COPIES_PER_SINOGRAM * 4 * views * columns * min(rows, thread_count())


def plan_slabs(
    widened: Geometry,
    budget: int,
    *,
    model_bytes: int,
    corrects_sinograms: bool,
    on_gpu: bool = False,
    by_sector: bool = False,
    all_views: bool = False,
    slab_copies: int = 1,
) -> Plan:
    """The plan for a method that does not project.

    A GPU gets large groups of views, since it copies the slab back after each.

    by_sector: the backend adds whole sectors of views at once, and so wants large groups too.
    all_views: make slabs so thin that one group holds their rows of every view, as gridding needs.
    slab_copies: how many arrays the size of a slab exist at once.
    """
    views, rows, columns = widened.projection_shape
    view, sinogram = 4 * rows * columns, 4 * views * columns
    depth = widened.volume.shape[0]
    one_slice = 4 * math.prod(widened.volume.shape[1:])
    fixed = model_bytes + _filtering_work(view, model_bytes) + _COPIES_PER_SLICE * one_slice
    if all_views:
        fixed += (min(thread_count(), depth) + 1) * _GRIDDING_WORK * (sinogram + one_slice)
    one_slice *= slab_copies
    correcting = _sinogram_work(widened) if corrects_sinograms else 0
    least = fixed + max(_COPIES_PER_VIEW * view + one_slice, correcting + sinogram)
    check_budget(budget, least, "it cannot hold the work on one view and one slice")
    room = budget - fixed
    for_views = min(_GROUP_BYTES * _COPIES_PER_VIEW, room // 2, room - one_slice)
    beside_volume = room - depth * one_slice
    most = min(room // 2, room - one_slice)
    if on_gpu:
        for_views = beside_volume if beside_volume >= room // 4 else most
    else:  # large views come in larger groups, but not at the price of scratch files
        spare = beside_volume if beside_volume >= for_views else most
        wanted = max(_GROUP_VIEWS, ceil_div(views, _SECTOR_GROUPS) * by_sector)
        for_views = max(for_views, min(wanted * _COPIES_PER_VIEW * view, spare))
    if all_views:
        for_views = min(3 * room // 4, room - one_slice)
    group = int(np.clip(for_views // (_COPIES_PER_VIEW * view), 1, views))
    slab = min(depth, (room - group * view * _COPIES_PER_VIEW) // one_slice)
    if all_views and group < views:
        slab = min(slab, max(2, (rows // ceil_div(views, group) - _ROWS_BESIDE_SLAB) * depth // rows))
    sinograms = int(np.clip((room - correcting) // sinogram, 1, rows))
    return Plan(group, group, group, slab, sinograms, holds_volume=slab == depth)


def plan_tiles(
    widened: Geometry,
    budget: int,
    *,
    model_bytes: int,
    corrects_sinograms: bool,
    parts: int,
    halo: int,
    alone: int = 0,
) -> Plan:
    """The plan for an iterative method. `widened` has the padded grid.

    Memory for each group of views is counted twice: for the sum over slabs, and for one slab's share.
    halo: the overlap of the blocks in which a prior filters the volume, or 0 if there is none.
    alone: the bytes that a step needs while no slab and no view is held.
    """
    views, rows, columns = widened.projection_shape
    view, sinogram = 4 * rows * columns, 4 * views * columns
    depth = widened.volume.shape[0]
    one_slice = 4 * math.prod(widened.volume.shape[1:])
    batch = thread_count() * max(1, _LEAST_THREAD_BYTES // view)
    slices = _COPIES_PER_SLICE if halo else _EDGE_WORK * thread_count() + _MOMENT_WORK
    filtering = _filtering_work(view, model_bytes)
    fixed = model_bytes + filtering + slices * one_slice
    per_block_voxel = 4 * BLOCK_COPIES * thread_count()
    correcting = _sinogram_work(widened) if corrects_sinograms else 0
    pieces = max(
        2 * view / _SHARE_FOR_VIEWS,
        _SLAB_COPIES * one_slice / (1 - _SHARE_FOR_VIEWS),
        (_BATCH_COPIES + 2 * bool(halo)) * batch * view / (1 - _SHARE_FOR_VIEWS),
        per_block_voxel * least_block(widened.volume.shape, halo),
        alone - filtering,
    )
    least = fixed + max(pieces, correcting + sinogram)
    check_budget(budget, least, "it cannot hold the work on a few views and one slice")
    room = budget - fixed
    group = min(ceil_div(views, parts), int(_SHARE_FOR_VIEWS * room / (2 * view)))
    slab = min(ceil_div(depth, parts), int((1 - _SHARE_FOR_VIEWS) * room / (_SLAB_COPIES * one_slice)))
    group = max(1, group)
    sinograms = int(np.clip((room - correcting) // sinogram, 1, rows))
    block = (room + filtering) // per_block_voxel  # no view is filtered while the prior works
    return Plan(group, batch, ceil_div(group, 2), max(1, slab), sinograms, block, parts=parts)
