"""Keeps the kernel for single slices as machine code, since loading numba would take most of such a run's time."""

import ctypes
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding

_HERE = Path(__file__).parent
_SOURCES = ("_windows.py", "_simd.py", "_jit.py", "_layout.py", "_machine_code.py")
_SETTINGS = ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "NUMBA_ENABLE_AVX")
_SYMBOL, _DIGEST_BYTES = "lfbp_backproject_bands", 32
_Kernel = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
_owners: list[Any] = []  # of the code, which must outlive its callers


def _folders() -> list[Path]:
    """Where numba would keep its cache."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    own = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return [_HERE / "__pycache__", Path(own or os.path.expanduser("~/.cache")) / "lfbp"]  # noqa: PTH111


def _processor() -> tuple[str, str]:
    name, features = (os.environ.get(setting) for setting in _SETTINGS[:2])
    if features is None:
        features = "" if name == "generic" else binding.get_host_cpu_features().flatten()
    return name or binding.get_host_cpu_name(), features


def _file_name() -> str:
    """It changes with all that the code depends on."""
    facts = (*_processor(), binding.get_process_triple(), llvmlite.__version__, *map(os.environ.get, _SETTINGS))
    digest = hashlib.sha256(repr(facts).encode() + b"".join((_HERE / name).read_bytes() for name in _SOURCES))
    return f"windows-{digest.hexdigest()[:20]}.code"


def _target() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = _processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=3, codemodel="jitdefault", jit=True)


def _load(code: bytes) -> int:
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _owners.append(engine)
    return int(engine.get_function_address(_SYMBOL))


def _standalone(compiled: Any) -> bytes:
    """A compiled function's object code. Raises `RuntimeError` if it would need anything from outside."""
    # These serve only to report errors and to free arrays, and the kernel does neither.
    text = re.sub(
        r"^declare (.*@(?:_?Py|numba_|NRT_)\w+\(.*\)).*$",
        r"define internal \1 { unreachable }",
        compiled.inspect_llvm(),
        flags=re.MULTILINE,
    )
    module = binding.parse_assembly(
        re.sub(r"(@PyExc_\w+) = external global i8", r"\1 = internal global i8 0", text)
    )
    module.get_function(compiled.native_name).name = _SYMBOL
    assembly = _target().emit_assembly(module.clone())
    named = set(re.findall(r"^\s+movabsq\s+\$([A-Za-z_][\w.$]*)", assembly, re.MULTILINE))
    if missing := named - set(re.findall(r"^([\w.$]+):", assembly, re.MULTILINE)):
        raise RuntimeError(f"The kernel needs {missing}.")
    return bytes(_target().emit_object(module))


def _store(code: bytes) -> None:
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder) as partial:
                (file := Path(partial, "code")).write_bytes(hashlib.sha256(code).digest() + code)
                file.replace(folder / _file_name())
            return


@cache
def slice_kernel() -> Callable[..., None]:
    """`_windows.backproject_bands`, which takes addresses."""
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / _file_name()).read_bytes()
            if stored[:_DIGEST_BYTES] == hashlib.sha256(code := stored[_DIGEST_BYTES:]).digest():
                return _Kernel(_load(code))
    from ._windows import compile_bands

    storable = "+avx2" in _processor()[1]  # elsewhere, numba's own cache serves
    _owners.append(compiled := compile_bands(cache=not storable))
    if storable:
        with suppress(RuntimeError):
            _store(_standalone(compiled))
    return _Kernel(compiled.address)
