"""Makes numba's cache of compiled kernels survive damaged files and a full disk.

numba trusts its files. After a power cut it fails on an empty one in every later run, and would execute a garbled
one. Here each entry carries a checksum, and whatever cannot be read or written is compiled again.
"""

import hashlib
import pickle
from contextlib import suppress
from typing import Any


class _CheckedFiles:
    """Stands in for numba's `IndexDataCacheFile`."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # unpickling damaged bytes can raise anything
            checksum, content = self._files.load(key)
            if hashlib.sha256(content).digest() == checksum:
                return pickle.loads(content)
        return None

    def save(self, key: Any, data: Any) -> None:
        content = self._files._dump(data)  # noqa: SLF001
        for _ in range(2):
            try:
                self._files.save(key, (hashlib.sha256(content).digest(), content))
                return
            except Exception:  # a damaged index is begun anew; on a full disk, the kernel is just not kept
                self.flush()


def enable_cache(compiled: Any) -> None:
    """Cache a numba function that has not been compiled yet, beside its source or in the user's cache folder."""
    with suppress(RuntimeError):  # neither can be written to
        compiled.enable_caching()
        cache = compiled._cache  # noqa: SLF001
        if files := getattr(cache, "_cache_file", None):
            cache._cache_file = _CheckedFiles(files)  # noqa: SLF001
            save = cache.save_overload

            def save_if_possible(signature: Any, result: Any) -> None:
                with suppress(OSError):  # numba first writes a probe file of its own
                    save(signature, result)

            cache.save_overload = save_if_possible
