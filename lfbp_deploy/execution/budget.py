"""How to cut the work so that it stays within a memory budget."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.support.arrays import Indices
from lfbp_core.support.files import byte_size
from lfbp_core.support.threads import chunks, thread_count
from lfbp_deploy.options import parse_bytes

_SHARE_OF_FREE = 0.5  # the rest is for the file cache and the scanner's own software
_GROUP_BYTES = 2**27  # larger groups of views are no faster
_COPIES_PER_VIEW = 4  # line integrals, filtered, the backend's own layout, and the allocator's slack
_COPIES_PER_SLICE = 4  # while one is converted and written
_WORK_PER_VIEW = {"classical": 8, "graph": 24}  # each thread corrects and filters a view, and holds its spectra
_LEAST_THREAD_BYTES = 2**18  # small views are filtered in batches of this size
_COPIES_PER_SINOGRAM = 14  # Algotom's sorting and fitting, in double precision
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


def too_small(budget: int, least: float, why: str) -> LfbpError:
    return LfbpError(
        f"A memory budget of {byte_size(budget)} is too small: {why}. "
        f"Give --memory {math.ceil(least / 1e6)}MB or more, or bin the scan."
    )


def plan_slabs(widened: Geometry, budget: int, *, model_bytes: int, rings: bool) -> Plan:
    views, rows, columns = widened.projection_shape
    view, sinogram = 4 * rows * columns, 4 * views * columns
    depth, one_slice = widened.volume.shape[0], 4 * math.prod(widened.volume.shape[1:])
    per_thread = max(view, _LEAST_THREAD_BYTES) * _WORK_PER_VIEW["graph" if model_bytes else "classical"]
    fixed = model_bytes + thread_count() * per_thread + _COPIES_PER_SLICE * one_slice
    ring_work = _COPIES_PER_SINOGRAM * sinogram * min(rows, thread_count()) if rings else 0
    least = fixed + max(_COPIES_PER_VIEW * view + one_slice, ring_work + sinogram)
    if budget < least:
        raise too_small(budget, least, "it cannot hold the work on one view and one slice")
    room = budget - fixed
    group = int(
        np.clip(
            min(_GROUP_BYTES, room // 2 // _COPIES_PER_VIEW, (room - one_slice) // _COPIES_PER_VIEW) // view,
            1,
            views,
        )
    )
    slab = min(depth, (room - group * view * _COPIES_PER_VIEW) // one_slice)
    return Plan(group, slab, int(np.clip((room - ring_work) // sinogram, 1, rows)))
