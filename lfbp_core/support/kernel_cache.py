"""Makes numba's cache of compiled kernels safe against changed sources, damaged files and a full disk.

numba watches only a kernel's own file, and not the helpers that are compiled into it. It also trusts its files:
after a power cut it fails on an empty one in every later run, and would execute a garbled one. Here each entry
carries a checksum of itself and of all its sources, and whatever fails that is compiled again.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType
from typing import Any


@cache
def _checksum_of_file(name: str) -> bytes:
    return hashlib.sha256(Path(name).read_bytes()).digest()


@cache
def _checksums_of_folder(folder: Path) -> list[bytes]:
    """A kernel's whole folder counts, since it does not name its compiler options or overloaded operators."""
    return [_checksum_of_file(str(path)) for path in sorted(folder.glob("*.py"))]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # an inner function
            yield from _names_in(constant)


def _sources(value: Any, seen: set[Any]) -> Iterator[bytes]:
    """The files of a function and of all that it calls, and the constants that numba freezes into it."""
    if isinstance(value, int | float | str | tuple):
        yield repr(value).encode()
    function = inspect.unwrap(value) if callable(value) else None  # numba's wrappers name what they wrap
    if not inspect.isfunction(function) or function in seen:
        return
    seen.add(function)
    yield _checksum_of_file(function.__code__.co_filename)
    if function.__module__.partition(".")[0] not in ("numba", "numpy", "llvmlite"):
        for name in _names_in(function.__code__):
            yield from _sources(function.__globals__.get(name), seen)
        for cell in function.__closure__ or ():
            yield from _sources(cell.cell_contents, seen)


class _CheckedFiles:
    """Stands in for numba's `IndexDataCacheFile`."""

    def __init__(self, files: Any, kernel: Callable[..., Any]) -> None:
        self._files = files
        self._kernel = kernel
        self._beside = _checksums_of_folder(Path(kernel.__code__.co_filename).parent)

    @cached_property
    def _source_checksum(self) -> bytes:
        """It is taken at the first call, since a kernel may name helpers that are defined after it."""
        return hashlib.sha256(b"".join([*self._beside, *_sources(self._kernel, set())])).digest()

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._source_checksum + content).digest()

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            checksum, content = self._files.load(key)
            if self._checksum(content) == checksum:
                return pickle.loads(content)
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self._files._dump(data)  # noqa: SLF001
        for _ in range(2):
            try:
                self._files.save(key, (self._checksum(content), content))
                return
            except Exception:  # a damaged index is begun anew; on a full disk, the kernel is just not kept
                self.flush()


def enable_cache(compiled: Any) -> None:
    """Cache a numba function that has not been compiled yet, beside its source or in the user's cache folder."""
    with suppress(RuntimeError):  # neither can be written to
        compiled.enable_caching()
        cache = compiled._cache  # noqa: SLF001
        if files := getattr(cache, "_cache_file", None):
            cache._cache_file = _CheckedFiles(files, compiled.py_func)  # noqa: SLF001
            save = cache.save_overload

            def save_if_possible(signature: Any, result: Any) -> None:
                with suppress(OSError):  # numba first writes a probe file of its own
                    save(signature, result)

            cache.save_overload = save_if_possible
