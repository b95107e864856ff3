"""Checks for the Visual C++ runtime, which a fresh Windows lacks."""

import ctypes
import sys

from lfbp_core.support.errors import LfbpError


def _loads(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def check_windows_runtime() -> None:
    """numba and onnxruntime need this library, and their own errors do not name it."""
    if sys.platform == "win32" and not _loads("msvcp140.dll"):
        raise LfbpError(
            "The Microsoft Visual C++ runtime is missing. Install it from https://aka.ms/vs/17/release/vc_redist.x64.exe"
        )
