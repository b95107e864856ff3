"""Runs a model's graphs in onnxruntime, on the best provider that really works."""

import os
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.model.denoiser import DenoiseStep
from lfbp_core.support.arrays import Array, Float32, Indices
from lfbp_core.support.errors import dimensions, suggest
from lfbp_core.support.messages import log
from lfbp_core.support.windows import check_windows_runtime

PROVIDERS = {
    "cuda": "CUDAExecutionProvider",
    "directml": "DmlExecutionProvider",
    "cpu": "CPUExecutionProvider",
}
_TRIAL_TOLERANCE = 0.01
_PACKAGES = ("onnxruntime", "onnxruntime-gpu", "onnxruntime-directml")


def _installed(package: str) -> bool:
    try:
        return bool(version(package))
    except PackageNotFoundError:
        return False


def package_clash() -> str | None:
    found = [package for package in _PACKAGES if _installed(package)]
    if len(found) < 2:
        return None
    return (
        f"{' and '.join(found)} are both installed. They overwrite each other's files, so the GPU can be lost. "
        f"Run `pip uninstall -y {' '.join(found)}`, then `pip install {found[-1]}`."
    )


def available_providers() -> list[str]:
    check_windows_runtime()
    import onnxruntime

    onnxruntime.disable_telemetry_events()  # for builds that ignore the variable, or if it was loaded before lfbp
    return [name for name, full in PROVIDERS.items() if full in onnxruntime.get_available_providers()]


@contextmanager
def _utf8_name(path: Path) -> Iterator[str]:
    """The path in UTF-8, which onnxruntime requires.

    On Linux, a folder with any other name is reached through its descriptor.
    """
    if sys.platform != "linux" or os.fsencode(path) == str(path).encode(errors="replace"):
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


def _open_session(path: Path, provider: str) -> Any:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1  # our own pool runs several views at once
    options.log_severity_level = 4
    options.enable_mem_pattern = False  # DirectML forbids it, and batches differ in size
    if provider == "cuda" and hasattr(onnxruntime, "preload_dlls"):
        onnxruntime.preload_dlls()
    # TF32 keeps 10 bits, and the ramp amplifies what is lost.
    wanted = (PROVIDERS[provider], {"use_tf32": "0"} if provider == "cuda" else {})
    try:
        with _utf8_name(path) as name:
            session = onnxruntime.InferenceSession(name, options, providers=[wanted])
    except Exception as error:  # onnxruntime's errors share no base class
        raise LfbpError(f"onnxruntime cannot load {path}: {error}") from error
    session.disable_fallback()
    return session


class _OnProvider(ABC):
    """One graph. `provider` is the one that onnxruntime really gave us."""

    _OUTPUT: str

    def __init__(self, path: Path, provider: str) -> None:
        provider = provider.lower()
        available = available_providers()
        if provider not in ("auto", *PROVIDERS):
            raise LfbpError(f"There is no provider '{provider}'. {suggest(provider, ['auto', *PROVIDERS])}")
        if provider not in ("auto", *available):
            advice = package_clash() or "It needs onnxruntime-gpu or onnxruntime-directml in place of onnxruntime."
            raise LfbpError(f"This onnxruntime has no '{provider}' provider. {advice}")
        self._path = path
        self.provider = "cpu"
        self._session = _open_session(path, "cpu")
        self._check({port.name: port.shape for port in self._session.get_inputs()})
        if (wanted := available[0] if provider == "auto" else provider) != "cpu":
            try:
                self._session = self._tried(wanted)
                self.provider = wanted
            except LfbpError as error:
                problem = f"onnxruntime could not start '{wanted}': {error}. Check the GPU's driver and libraries."
                if provider != "auto":
                    raise LfbpError(problem) from error
                log.warning("%s Filtering runs on 'cpu' instead.", problem)

    @abstractmethod
    def _check(self, shapes: dict[str, list[Any]]) -> None:
        """Refuse a graph whose inputs are not those that its manifest describes."""

    @abstractmethod
    def _trial(self, rng: np.random.Generator) -> dict[str, Array]: ...

    def _tried(self, provider: str) -> Any:
        """A session that gives the CPU's answer to a trial. On an unsupported card, only running it fails."""
        session = _open_session(self._path, provider)
        if session.get_providers()[0] != PROVIDERS[provider]:
            raise LfbpError("it fell back to the CPU")
        trial = self._trial(np.random.default_rng(0))
        found = self._run(session, trial)
        expected = self._run(self._session, trial)
        if not np.linalg.norm(found - expected) <= _TRIAL_TOLERANCE * np.linalg.norm(expected):
            raise LfbpError("it filtered a trial view wrongly")
        return session

    @property
    def threaded(self) -> bool:
        """DirectML allows one call at a time, and a GPU gains nothing from more."""
        return self.provider == "cpu"

    def _run(self, session: Any, inputs: dict[str, Array]) -> Float32:
        try:
            (result,) = session.run([self._OUTPUT], inputs)
        except Exception as error:
            raise LfbpError(f"onnxruntime failed on {self._path}: {error}") from error
        return np.asarray(result, dtype=np.float32)


class Graph(_OnProvider):
    """A graph that filters views."""

    _OUTPUT = "filtered"

    def __init__(self, path: Path, view_shape: tuple[int, int], provider: str = "auto") -> None:
        self._view_shape = view_shape
        super().__init__(path, provider)

    def _check(self, shapes: dict[str, list[Any]]) -> None:
        if {name: shape[1:] for name, shape in shapes.items()} != {
            "projections": [*self._view_shape],
            "view_index": [],
        }:
            raise LfbpError(
                f"{self._path} does not take views of {dimensions(self._view_shape)}, as its manifest says."
            )

    def _trial(self, rng: np.random.Generator) -> dict[str, Array]:
        return {"projections": rng.random((1, *self._view_shape), np.float32), "view_index": np.zeros(1, np.int64)}

    def __call__(self, views: Float32, indices: Indices) -> Float32:
        return self._run(self._session, {"projections": views, "view_index": indices})


class DenoiserGraph(_OnProvider):
    """A graph that estimates the errors (z, y, x) in a tile of channels (n, z, y, x)."""

    _OUTPUT = "correction"

    def __init__(self, path: Path, step: DenoiseStep, provider: str = "auto") -> None:
        self._tiling = step.tiling
        self._channels = 1 + step.sees_first_image
        self._turn = threading.Lock()
        super().__init__(path, provider)

    def _check(self, shapes: dict[str, list[Any]]) -> None:
        if shapes.keys() != {"image"} or shapes["image"][:2] != [1, self._channels]:
            raise LfbpError(
                f"{self._path} does not take an image of {self._channels} channel(s), as its manifest says."
            )

    def _trial(self, rng: np.random.Generator) -> dict[str, Array]:
        depth, height, width = self._tiling.stride
        shape = (1, self._channels, depth + 2 * self._tiling.context, 8 * height, 8 * width)
        return {"image": rng.standard_normal(shape, np.float32)}

    def __call__(self, channels: Float32) -> Float32:
        with nullcontext() if self.threaded else self._turn:
            correction = self._run(self._session, {"image": channels[None]})[0]
        if not np.isfinite(correction).all():
            raise LfbpError(f"The denoiser {self._path} gives NaN or infinity for this scan. Use another model.")
        return correction
