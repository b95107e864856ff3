"""A workspace's tasks, on a Dask cluster whose machines all see the scan, the model and the output at one path."""

import io
import pickle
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
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.reconstruction import Reconstruction
from lfbp_deploy.engine.runner import Runner
from lfbp_deploy.formats.volumes.zarr_arrays import ZarrArray
from lfbp_deploy.formats.writers.destination import Destination
from lfbp_deploy.formats.writers.grey_window import Encoding, range_of
from lfbp_deploy.formats.writers.ome_zarr import CoarserLevels, ZarrWriter, create_zarr
from lfbp_deploy.methods.workspace.arrays import Stack, scratch_folder
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import MethodOptions
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.repairs import Tally

_CONNECT_SECONDS = 20
_SLABS_PER_THREAD = 3


@dataclass(frozen=True)
class _Order:
    """All that a worker needs to rebuild the `Runner`. The scratch folder identifies the reconstruction."""

    scratch: Path
    open_scan: Callable[[], PreparedScan] = field(compare=False)
    method: MethodOptions = field(compare=False)
    budget: int = field(compare=False)
    parts: int = field(compare=False)
    stamps: object = field(compare=False)


def _stamps(scan: PreparedScan) -> object:
    return [part.files.rounded_stamps() for part in scan.parts]


@lru_cache(maxsize=1)
def _opened(order: _Order) -> tuple[PreparedScan, Runner]:
    if not order.scratch.is_dir():
        raise LfbpError(
            f"A worker cannot see {order.scratch.parent}. All machines must share the scan and the output."
        )
    scan = order.open_scan()
    if _stamps(scan) != order.stamps:
        raise LfbpError(f"A worker finds {scan.path} changed since the run began. Start again when it is complete.")
    method = MethodChoice(order.method).method_for(scan.geometry)
    return scan, Runner(scan.views, method, order.budget, order.scratch, order.parts)


def _packed(task: Callable[[Any], Any], runner: Runner) -> bytes:
    """Pickle a task. The workspace and the views are replaced by names, since each worker has its own."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def persistent_id(self, thing: Any) -> str | None:
            return "space" if thing is runner.space else "views" if thing is runner.views else None

    packed = io.BytesIO()
    Pickler(packed).dump(task)
    return packed.getvalue()


def _run_task(order: _Order, packed: bytes, piece: Any) -> tuple[Any, list[dict[int, Tally]]]:
    """The task's result, and for each part of the scan what has been repaired on this worker."""
    scan, runner = _opened(order)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return getattr(runner, name)

    result = Unpickler(io.BytesIO(packed)).load()(piece)
    return result, [part.tallies.copy() for part in scan.parts]


def _write_slab(volume: Stack, target: Path, encoding: Encoding, slices: slice) -> int:
    slab = volume[slices]
    array = ZarrArray.open(target / "0")
    for index, image in enumerate(slab, slices.start):
        array[index] = encoding(image)
        if not (target / ZarrWriter.marker).exists():  # the run was stopped, and that write made its folder anew
            remove(target.parents[1])
            raise LfbpError("The run was stopped.")
    return sum(map(encoding.clipped, slab))


def _order(reconstruction: Reconstruction, budget: int, parts: int, scratch: Path) -> _Order:
    """The `_Order` for a reconstruction, with what was measured here, such as the axis, so that workers agree."""
    method = reconstruction.choice.options
    method = replace(method, model=method.model and str(Path(method.model).resolve()))
    return _Order(scratch, reconstruction.scan.reopener(), method, budget, parts, _stamps(reconstruction.scan))


def _each(client: Any, label: str, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Run a task for each part.

    Dask repeats a lost worker's tasks, which is safe, as each overwrites only its own part.
    """
    from distributed import KilledWorker, as_completed

    futures = client.map(function, list(items), pure=False)
    results = []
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


def run_on_cluster(reconstruction: Reconstruction, destination: Destination) -> None:
    options = destination.options
    depth = reconstruction.geometry.volume.shape[0]
    if not isinstance(destination.writer, ZarrWriter):
        raise LfbpError(
            "--scheduler writes Zarr only, which many machines can fill at once. End the output in .zarr."
        )
    with _connect(options.scheduler) as client, scratch_folder(destination.path) as scratch:
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [(worker["memory_limit"] or budget_bytes(None)) // (2 * worker["nthreads"]) for worker in workers]
        threads = sum(worker["nthreads"] for worker in workers)
        order = _order(
            reconstruction, budget_bytes(options.memory) if options.memory else min(shares), threads, scratch
        )
        runner = Runner(reconstruction.scan.views, reconstruction.method, order.budget, scratch, threads)
        destination.check_space(runner.scratch_bytes, in_slabs=True)
        reconstruction.announce(runner.remarks)
        reconstruction.scan.hash_all_but(np.arange(0))

        def run(label: str, task: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
            answers = _each(client, label, partial(_run_task, order, _packed(task, runner)), parts)
            for _, tallies in answers:
                for part, own in zip(reconstruction.scan.parts, tallies, strict=True):
                    part.tallies.update(own)
            return [result for result, _ in answers]

        runner.space.cluster = run
        volume = runner.volume()
        reconstruction.report()

        thickness = min(runner.space.plan.slab, ceil_div(depth, _SLABS_PER_THREAD * threads))
        slabs = chunks(depth, thickness)
        ranges = []
        if destination.needs_range:
            volume = runner.space.stored("Reconstructing", volume, slabs, thickness)
            ranges = run("Windowing", lambda slices: range_of(volume[slices]), slabs)
        encoding = destination.encoding(ranges)
        info = destination.info(reconstruction.provenance(), encoding)
        with destination.staged(info) as target:
            levels = create_zarr(target, info)
            clipped = run("Writing", partial(_write_slab, volume, target, encoding), slabs)
            coarser = CoarserLevels(levels)
            for index in range(depth):
                image = levels[0][index]
                destination.observe(index, image)
                coarser.add(index, image)
    destination.report(encoding, sum(clipped))
