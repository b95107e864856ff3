"""The one thread pool. Kernels, FFTs and ONNX graphs each run single-threaded inside it.

Libraries that bring a pool of their own spin while they wait, and so steal cores from each other.
"""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.errors import LfbpError

Item = TypeVar("Item")
Result = TypeVar("Result")
_PREFIX = "lfbp-worker"


def thread_count() -> int:
    """`LFBP_THREADS`, or else the cores that this process may use."""
    setting = os.environ.get("LFBP_THREADS", "").strip()
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or int(setting) < 1:
        raise LfbpError(f"LFBP_THREADS is '{setting}'. Set it to a whole number of 1 or more, or unset it.")
    return int(setting)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, _PREFIX)


def parallel_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, in order. No task is still running when this returns or raises."""
    work = list(items)
    threads = thread_count()
    if threads == 1 or len(work) < 2 or threading.current_thread().name.startswith(_PREFIX):
        return [function(item) for item in work]
    futures = [_pool(threads, os.getpid()).submit(function, item) for item in work]
    try:
        return [future.result() for future in futures]
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise


def chunks(count: int, size: int) -> list[slice]:
    """`range(count)` in runs of at most `size`."""
    size = max(1, size)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def shares(count: int, per_thread: int = 4) -> list[slice]:
    """`range(count)` in enough runs that no thread idles for long."""
    return chunks(count, ceil_div(count, thread_count() * per_thread))
