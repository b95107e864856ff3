"""Each backend on the same five jobs, and where its time goes. It takes under five minutes, and needs no GPU.

kernel: inside the backend's own arithmetic. copying: turning arrays into a GPU's layout, and moving them to it and
back. host: all the rest, such as filtering and the prior. ASTRA moves the arrays inside its own call, so that part
is estimated from their size and from the bus's speed. Without a torch that can measure that, it counts as kernel.

`difference` is the relative RMS from the image of the backend `cpu`.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from common import Table, best_time, run_studies
from lfbp_core import CudaBackend, Geometry, LfbpError, get_backend, load_geometry
from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import thread_count
from lfbp_cpu._backend import CpuBackend
from lfbp_deploy import Reconstructor, total_variation
from lfbp_deploy.options.groups import ScanOptions
from lfbp_train.data.shapes import line_integrals, upright
from lfbp_train.training.planning import plan_training
from lfbp_train.training.trainer import Trainer
from objects import with_noise

BACKENDS = ("cpu", "fast", "astra", "tomosipo")
Job = Callable[[], Float32]


def _scan(side: int, tilt: float = 0) -> tuple[dict[str, Any], Geometry, Float32]:
    depth = max(4, side // 8) if tilt else side
    keys = {
        "kind": "laminography" if tilt else "cone",
        "source_origin": 4 * side,
        "source_detector": 8 * side,
        "angles": {"count": side},
        "detector": {"shape": [side, side], "pixel_size": 2},
        "volume": {"shape": [depth, side, side], "voxel_size": 1},
    } | ({"tilt": tilt} if tilt else {})
    geometry = load_geometry(keys)
    halves = np.array([side, side, depth]) / 2
    shapes = [upright("box", (0, 0, 0), 0.6 * halves, 1 / side, 0.3)]
    shapes.append(upright("ellipsoid", halves * (0.2, -0.3, 0.1), [0.15 * depth] * 3, 2 / side))
    return keys, geometry, with_noise(line_integrals(shapes, geometry), 35)


def _jobs(side: int) -> Iterator[tuple[str, Callable[[str], Job]]]:
    """Each job's name, and what prepares it for a backend."""
    for name, tilt, size in (("cone FDK", 0, side), ("laminography FDK", 45, 3 * side // 2)):
        _, geometry, views = _scan(size, tilt)
        yield (
            name,
            lambda backend, geometry=geometry, views=views: partial(
                Reconstructor.classical(geometry, backend=backend).reconstruct, views
            ),
        )
    for name, tilt in (("cone TV", 0), ("laminography TV", 45)):
        _, geometry, views = _scan(side // 2, tilt)
        yield (
            name,
            lambda backend, geometry=geometry, views=views: partial(
                total_variation, views, geometry, backend=backend
            ),
        )
    yield "training step", partial(_training_step, _scan(max(8, side // 4))[0])


def _training_step(keys: dict[str, Any], backend: str) -> Job:
    recipe = {"geometry": keys, "data": {"samples": 1}, "training": {"batch": 1, "reduction": "none"}}
    plan = plan_training(recipe, ScanOptions())
    engine = get_backend(backend, plan.geometry, projecting=True)
    on_gpu = isinstance(engine, CudaBackend) and torch.cuda.is_available()
    trainer = Trainer(plan.recipe, plan.geometry, engine, torch.device("cuda" if on_gpu else "cpu"))

    def step() -> Float32:
        trainer.step()
        return np.array(trainer.losses[-1:], np.float32)

    return step


@cache
def _bytes_a_second() -> float:
    if not torch.cuda.is_available():
        return np.inf
    values = torch.zeros(2**26)
    return 2 * values.nbytes / best_time(lambda: values.cuda().cpu(), 0.5)


@contextmanager
def _clocked(backend: str) -> Iterator[Counter[str]]:
    """Seconds in the backend and in its calls to ASTRA, and the bytes that those were given."""
    totals: Counter[str] = Counter()
    running = threading.local()
    caller = threading.current_thread()

    def clocked(method: Callable[..., Any], account: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if getattr(running, account, False):
                return method(*arguments)
            setattr(running, account, True)
            start = time.perf_counter()
            try:
                return method(*arguments)
            finally:
                threads = 1 if threading.current_thread() is caller else thread_count()
                totals[account] += (time.perf_counter() - start) / threads
                totals[f"{account} bytes"] += sum(getattr(each, "nbytes", 0) for each in arguments)
                setattr(running, account, False)

        return call

    kind = type(get_backend(backend))
    methods = [(kind, name, "backend") for name in ("add_backprojection", "compute_transpose")]
    methods += [
        (CpuBackend, name, "backend") for name in ("project_layers", "backproject_layers", "solve_toeplitz")
    ]
    methods += [(kind, "run_cuda", "astra")] * issubclass(kind, CudaBackend)
    with ExitStack() as patches:
        for owner, name, account in methods:
            patches.enter_context(patch.object(owner, name, clocked(getattr(owner, name), account)))
        yield totals


def _split_time(job: Job, backend: str) -> dict[str, float]:
    with _clocked(backend) as totals:
        seconds = best_time(job, 1e-9)
    kernel = (
        max(0.0, totals["astra"] - totals["astra bytes"] / _bytes_a_second())
        if totals["astra"]
        else totals["backend"]
    )
    return {
        "seconds": seconds,
        "kernel": float(kernel),
        "copying": totals["backend"] - kernel,
        "host": seconds - totals["backend"],
    }


def backends(output: Path, side: int = 256) -> Table:
    table = []
    for name, prepare in _jobs(side):
        images = {}
        for backend in BACKENDS:
            row: dict[str, Any] = {"job": name, "backend": backend}
            try:
                job = prepare(backend)
                images[backend] = job()  # it compiles, too
            except LfbpError as error:
                table.append(row | {"not run": str(error)})
                continue
            row["difference"] = float(
                np.linalg.norm(images[backend] - images["cpu"]) / np.linalg.norm(images["cpu"])
            )
            table.append(row | _split_time(job, backend))
    return table


if __name__ == "__main__":
    run_studies(__doc__, [backends])
