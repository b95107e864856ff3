"""Unattended reconstruction."""

from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions, check_keywords, options_from
from lfbp_deploy.watching.watcher import Watcher


def watch(
    folder: str | PathLike[str],
    output: str | PathLike[str],
    *,
    format: str = "tif",
    settle: float = 1.0,
    patience: float = 60.0,
    once: bool = False,
    **options: Any,
) -> list[Path]:
    """Do what `lfbp watch FOLDER -o OUTPUT` does, and return the scans that could not be reconstructed.

    Without `once`, it runs until its `Listener` is cancelled. `options` are the keywords of `reconstruct`.
    """
    check_keywords(options, ScanOptions, MethodOptions, OutputOptions, without=["scheduler", "overwrite"])
    reading, method = options_from(options, ScanOptions), options_from(options, MethodOptions)
    ending = "_slices" if format.lower() == "slices" else f".{format.lstrip('.')}"
    watcher = Watcher(
        Path(folder), Path(output), reading, method, options_from(options, OutputOptions), ending, settle, patience
    )
    watcher.run(once)
    return sorted(watcher.failures)
