"""A workspace's tasks, on a Dask cluster whose machines all see the scan, the model and the output at one path."""

import io
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.files import remove
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import chunks
from lfbp_deploy.engine.budget import budget_bytes
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.job import Job
from lfbp_deploy.engine.work import Work
from lfbp_deploy.formats.volumes.zarr_arrays import ZarrArray
from lfbp_deploy.formats.writers.destination import Destination
from lfbp_deploy.formats.writers.grey_window import Encoding, range_of
from lfbp_deploy.formats.writers.ome_zarr import CoarserLevels, ZarrWriter, create_zarr
from lfbp_deploy.methods.workspace.arrays import Stack, scratch_folder
from lfbp_deploy.options.groups import MethodOptions
from lfbp_deploy.pipeline.stacked import AnyScan

_CONNECT_SECONDS = 20
_SLABS_PER_THREAD = 3


@dataclass(frozen=True)
class _Order:
    """All that a worker needs to rebuild the `Work`. The scratch folder identifies the job."""

    scratch: Path
    open_scan: Callable[[], AnyScan] = field(compare=False)
    method: MethodOptions = field(compare=False)
    budget: int = field(compare=False)
    parts: int = field(compare=False)
    stamps: str = field(compare=False)


@lru_cache(maxsize=1)
def _work(order: _Order) -> Work:
    if not order.scratch.is_dir():
        raise LfbpError(
            f"A worker cannot see {order.scratch.parent}. All machines must share the scan and the output."
        )
    job = Job(order.open_scan(), MethodChoice(order.method))
    if job.scan.digest() != order.stamps:
        raise LfbpError(
            f"A worker finds {job.scan.path} changed since the run began. Start again when it is complete."
        )
    return Work(job.scan, job.method, order.budget, order.scratch, order.parts)


def _packed(task: Callable[[Any], Any], work: Work) -> bytes:
    """Pickle a task. The workspace and the scan are replaced by names, since each worker has its own."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, thing: Any) -> str | None:
            return "space" if thing is work.space else "scan" if thing is work.scan else None

    Pickler(packed := io.BytesIO()).dump(task)
    return packed.getvalue()


def _run_task(order: _Order, packed: bytes, part: Any) -> tuple[Any, Counter[str]]:
    work = _work(order)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return getattr(work, name)

    return Unpickler(io.BytesIO(packed)).load()(part), work.scan.take_faults()


def _write_slab(volume: Stack, target: Path, encoding: Encoding, slices: slice) -> int:
    slab, array = volume[slices], ZarrArray.open(target / "0")
    for index, image in enumerate(slab, slices.start):
        array[index] = encoding(image)
        if not (target / ZarrWriter.marker).exists():  # the run was stopped, and that write made its folder anew
            remove(target.parents[1])
            raise LfbpError("The run was stopped.")
    return sum(map(encoding.clipped, slab))


def _order(job: Job, budget: int, parts: int, scratch: Path) -> _Order:
    """The `_Order` for a job. It includes what was measured here, such as the axis, so that all workers agree."""
    method = job.choice.options
    method = replace(method, model=method.model and str(Path(method.model).resolve()))
    return _Order(scratch, job.scan.reopener(), method, budget, parts, job.scan.digest())


def _each(client: Any, label: str, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Run a task for each part.

    Dask repeats a lost worker's tasks, which is safe, as each overwrites only its own part.
    """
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


def _connect(address: str | None) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise LfbpError('--scheduler needs Dask. In the lfbp folder, run: pip install ".[cluster]"') from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise LfbpError(f"There is no Dask scheduler with workers at {address}: {error}") from error
    return client


def run_on_cluster(job: Job, destination: Destination) -> None:
    options, depth = destination.options, job.geometry.volume.shape[0]
    if not isinstance(destination.writer, ZarrWriter):
        raise LfbpError(
            "--scheduler writes Zarr only, which many machines can fill at once. End the output in .zarr."
        )
    with _connect(options.scheduler) as client, scratch_folder(destination.path) as scratch:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [(worker["memory_limit"] or budget_bytes(None)) // (2 * worker["nthreads"]) for worker in workers]
        threads = sum(worker["nthreads"] for worker in workers)
        order = _order(job, budget_bytes(options.memory) if options.memory else min(shares), threads, scratch)
        work = Work(job.scan, job.method, order.budget, scratch, threads)
        destination.check_space(work.scratch_bytes, in_slabs=True)
        job.announce()
        job.scan.hash_all_but(np.arange(0))

        def run(label: str, task: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
            answers = _each(client, label, partial(_run_task, order, _packed(task, work)), parts)
            job.scan.faults += sum((faults for _, faults in answers), Counter())
            return [result for result, _ in answers]

        work.space.cluster = run
        volume = work.volume()
        job.report()

        thickness = min(work.space.plan.slab, ceil_div(depth, _SLABS_PER_THREAD * threads))
        slabs, ranges = chunks(depth, thickness), []
        if destination.needs_range:
            volume = work.space.stored("Reconstructing", volume, slabs, thickness)
            ranges = run("Windowing", lambda slices: range_of(volume[slices]), slabs)
        encoding = destination.encoding(ranges)
        info = destination.info(job.provenance(), encoding)
        with destination.staged(info) as target:
            levels = create_zarr(target, info)
            clipped = run("Writing", partial(_write_slab, volume, target, encoding), slabs)
            coarser = CoarserLevels(levels)
            for index in range(depth):
                image = levels[0][index]
                destination.observe(index, image)
                coarser.add(index, image)
    destination.report(encoding, sum(clipped))
