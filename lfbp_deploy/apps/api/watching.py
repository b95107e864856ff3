"""Unattended reconstruction."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_core.support.messages import log
from lfbp_deploy.apps.settings.files import SettingsSource
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.status import read_status
from lfbp_deploy.apps.watching.watcher import Watcher, ask_again
from lfbp_deploy.options.groups import MethodOptions, OutputOptions, ScanOptions


@takes_settings(ScanOptions, MethodOptions, OutputOptions, without=["scheduler", "overwrite"])
def watch(
    folder: str | PathLike[str],
    output: str | PathLike[str],
    *,
    format: str = "tif",
    settle: float = 1.0,
    patience: float = 60.0,
    once: bool = False,
    match: Mapping[str, SettingsSource] | Sequence[str] | None = None,
    accept: Sequence[str] | None = None,
    again: Sequence[str] | None = None,
    analyze: bool = False,
    limits: str | PathLike[str] | None = None,
    balls: bool = False,
    **options: Any,
) -> list[Path]:
    """Do what `lfbp watch FOLDER -o OUTPUT` does, and return the scans that could not be reconstructed.

    Without `once`, it runs until its `Listener` is cancelled. `options` are the keywords of `reconstruct`.
    match: patterns such as "casting*" or "plastic/*", each with the settings for the scans that fit it.
    accept: the code, or some words, of each warning that should not mark a volume as doubtful.
    again: the names of scans to make again. If another watcher is running, it is asked to, and this call returns.
    analyze: also do what `lfbp analyze` does, for each volume. Its `limits` and `balls` imply that.
    """
    analysis = {"analyze": analyze, "limits": limits, "balls": balls}
    setups = Setups({**options, **analysis, "format": format, "match": match, "accept": accept})
    watcher = Watcher(Path(folder), Path(output), setups, settle, patience)
    for name in again if isinstance(again, list | tuple) else filter(None, [again]):
        ask_again(Path(folder), Path(output), str(name))
    if again and read_status(Path(output))["running"]:
        log.info("The watcher that is running has been asked to do that.")
        return []
    watcher.run(once)
    return watcher.failures


def watch_status(output: str | PathLike[str]) -> dict[str, Any]:
    """What the watcher that writes to the folder `output` is doing, or last did. It may be another process.

    The keys are "running", the watched "folder" and "scans". Each of those has the "scan", its "volume", the
    "reasons" for a doubt or a failure, the time "since", and a "state": waiting, working, done, doubtful, failed,
    or missing if the volume has gone. While the watcher cannot read its folder, the key "problem" says why.
    A scan that has been analysed also has an "analysis", with its "verdict", a "summary" and the "report".
    """
    return read_status(Path(output))
