"""--memory in bytes."""

import math
from pathlib import Path

from lfbp_core import LfbpError
from lfbp_core.support.files import byte_size
from lfbp_deploy.options.forms import parse_bytes

_SHARE_OF_FREE = 0.5  # the rest is for the file cache and the scanner's own software
_CGROUP = Path("/sys/fs/cgroup/memory.max")


def budget_bytes(memory: str | None) -> int:
    if memory is not None:
        return parse_bytes(memory)
    import psutil

    limit = _CGROUP.read_text().strip() if _CGROUP.is_file() else ""
    return int(_SHARE_OF_FREE * min(psutil.virtual_memory().available, int(limit) if limit.isdigit() else math.inf))


def check_budget(budget: int, least: float, why: str) -> None:
    if budget < least:
        raise LfbpError(
            f"A memory budget of {byte_size(budget)} is too small: {why}. "
            f"Give --memory {math.ceil(least / 1e6)}MB or more, or bin the scan."
        )
