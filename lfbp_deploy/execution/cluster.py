"""The same slabs, on a Dask cluster whose machines all see the scan, the model and the output at one path."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.geometry.building import describe
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.files import check_space, staged
from lfbp_core.support.threads import chunks
from lfbp_deploy.execution.budget import budget_bytes
from lfbp_deploy.execution.job import (
    Job,
    Window,
    count_clipped,
    encode,
    load_model,
    scratch_folder,
    window_around,
    window_slices,
)
from lfbp_deploy.execution.slabs import SlabWork
from lfbp_deploy.messages import progress
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions
from lfbp_deploy.writers.formats import ZARR, create_zarr, format_of
from lfbp_deploy.writers.pictures import Preview

_CONNECT_SECONDS = 20
_SLABS_PER_THREAD = 3


@dataclass(frozen=True)
class _Order:
    """All that a worker needs to rebuild the job."""

    path: Path
    reading: ScanOptions
    method: MethodOptions
    budget: int
    scratch: Path


@lru_cache(maxsize=1)
def _work(order: _Order) -> tuple[Job, SlabWork]:
    if not order.scratch.is_dir():
        raise LfbpError(
            f"A worker cannot see {order.scratch.parent}. All machines must share the scan and the output."
        )
    job = Job(order.path, order.reading, order.method, load_model(order.method))
    return job, job.slab_work(order.budget, order.scratch)[0]


def _run_task(order: _Order, stage: int, task: int) -> Counter[str]:
    job, work = _work(order)
    work.stages(streaming=False)[stage][1][task]()
    return job.scan.take_faults()


def _slice_range(order: _Order, index: int) -> Window:
    image = _work(order)[1].slab(slice(index, index + 1))
    return float(image.min()), float(image.max())


def _write_slab(order: _Order, target: Path, window: Window | None, slices: slice) -> int:
    import zarr

    slab, array = _work(order)[1].slab(slices), zarr.open_array(str(target / "0"), mode="r+")
    for index, image in enumerate(slab, slices.start):
        array[index] = encode(image, window)
    return sum(count_clipped(image, window) for image in slab)


def _order(job: Job, budget: int, scratch: Path) -> _Order:
    def absolute(name: str | None) -> str | None:
        return name and str(Path(name).resolve())

    reading = job.scan.options
    if reading.center == "auto":  # found once, here
        column = reading.stored_column(describe(job.geometry)["detector"]["center"][-1])
        roll = describe(job.geometry)["detector"].get("roll")
        reading = replace(
            reading,
            center=f"{column:.6f}",
            settings=(*reading.settings, *([f"detector.roll={roll}"] if roll is not None else [])),
        )
    reading = replace(reading, **{name: absolute(getattr(reading, name)) for name in ("geometry", "flat", "dark")})  # type: ignore[arg-type]
    return _Order(
        job.path.resolve(), reading, replace(job.method, model=absolute(job.method.model)), budget, scratch
    )


def _each(client: Any, label: str, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Dask runs a dead worker's tasks again elsewhere. That is safe, as each only overwrites its own part."""
    from distributed import KilledWorker, as_completed

    futures, results = client.map(function, list(items), pure=False), []
    try:
        with progress(label, len(futures)) as advance:
            for future in as_completed(futures):
                results.append(future.result())
                future.release()
                advance(1)
    except KilledWorker as error:
        raise LfbpError("Several workers died on the same task. Lower --memory, or give them more.") from error
    finally:
        client.cancel(futures)
    return results


def run_on_cluster(job: Job, output: Path, options: OutputOptions) -> None:
    if format_of(output) is not ZARR:
        raise LfbpError(
            "--scheduler writes Zarr only, which many machines can fill at once. End the output in .zarr."
        )
    if reason := job.why_not_in_pieces:
        raise LfbpError(f"--scheduler cuts the volume into slabs, but {reason} all of it at once.")
    job.check_output(output, options)
    try:
        from distributed import Client
    except ImportError as error:
        raise LfbpError('--scheduler needs Dask. In the lfbp folder, run: pip install ".[cluster]"') from error
    try:
        client = Client(options.scheduler, timeout=_CONNECT_SECONDS)
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise LfbpError(f"There is no Dask scheduler with workers at {options.scheduler}: {error}") from error

    with client, scratch_folder(output) as scratch:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [(worker["memory_limit"] or budget_bytes(None)) // (2 * worker["nthreads"]) for worker in workers]
        order = _order(job, budget_bytes(options.memory) if options.memory else min(shares), scratch)
        work, slab = job.slab_work(order.budget, scratch)
        check_space(output, job.info(options, None).size + sum(store.size for store in work.stores(False)))
        job.announce()
        for store in work.stores(streaming=False):
            store.create()
        for stage, (label, tasks) in enumerate(work.stages(streaming=False)):
            job.scan.faults += sum(
                _each(client, label, partial(_run_task, order, stage), range(len(tasks))), Counter()
            )

        depth, window = job.geometry.volume.shape[0], options.window
        if options.dtype == "uint16" and window is None:
            window = window_around(_each(client, "Windowing", partial(_slice_range, order), window_slices(depth)))
        slab = min(slab, ceil_div(depth, _SLABS_PER_THREAD * sum(worker["nthreads"] for worker in workers)))
        preview = Preview(job.geometry.volume)
        with staged(output, options.overwrite, ZARR.marker) as target:
            array = create_zarr(target, job.info(options, window))
            clipped = _each(
                client, "Back-projecting", partial(_write_slab, order, target, window), chunks(depth, slab)
            )
            for index in range(depth if options.preview else 0):
                preview.add(index, array[index])
    job.finish(output, options, preview, window, sum(clipped))
