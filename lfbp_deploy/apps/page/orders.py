"""From what the operator has asked for to the commands that do it."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_core.plugins.registry import COMMANDS
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.jobs import Order
from lfbp_deploy.apps.page.requests import sent
from lfbp_deploy.options.command_line import arguments_for
from lfbp_deploy.options.groups import (
    MethodOptions,
    OutputOptions,
    ScanOptions,
    options_from,
    options_of_corrections,
)
from lfbp_deploy.options.plain import Settings


def _for_command(name: str, settings: Settings) -> Settings:
    for group in (ScanOptions, MethodOptions, OutputOptions):  # so that a mistake shows now, and not in the queue
        options_from(settings, group)
    flags = {*COMMANDS.find(name).__annotations__, *(each.name for each in options_of_corrections())}
    return {keyword: value for keyword, value in settings.items() if keyword in flags}


def _title(scans: list[Path]) -> str:
    return " + ".join(scan.name for scan in scans)


def _only(scans: list[Path], kind: str) -> str:
    if len(scans) > 1:
        raise LfbpError(f"`lfbp {kind}` takes one scan at a time.")
    return str(scans[0])


def _on_scans(folders: Folders) -> Order:
    kind = sent("kind")
    scans = folders.scans(sent("scans"))
    output = folders.writable(sent("output"))
    settings = _for_command(kind, folders.settings(sent("settings")))
    inputs = [_only(scans, kind)] if kind == "calibrate" else list(map(str, scans))
    settings |= {"overwrite": sent("overwrite") is True, "output": str(output)}
    return Order(kind, _title(scans), [arguments_for(kind, inputs, settings)], [output])


def _train(folders: Folders) -> Order:
    scans, model = folders.scans(sent("scans")), folders.writable(sent("output"))
    run = folders.writable(model.with_name(f"{model.name}-run"))
    overwrite = sent("overwrite") is True
    settings = _for_command("train", folders.settings(sent("settings")))
    settings.pop("backend", None)  # it may be one that cannot train
    settings.pop("denoise", None)  # the aim decides that
    aims: dict[str, Settings] = {"denoiser": {"denoise": True}, "filter": {}, "passes": {"passes": "auto"}}
    training = {
        "like": _only(scans, "train"),
        **settings,
        **aims[sent("aim", Literal[tuple(aims)])],
        "overwrite": overwrite,
    }
    commands = [
        arguments_for("train", [], {**training, "output": str(run)}),
        arguments_for("export", [str(run)], {"overwrite": overwrite, "output": str(model)}),
    ]
    return Order("train", _title(scans), commands, [run, model])


def _watch(folders: Folders) -> Order:
    folder, output = folders.inside(sent("folder")), folders.inside(sent("output"))
    flags = {"format": sent("format", str | None) or None, "output": str(output)}
    if name := sent("settings_file"):
        path = folders.readable(name)
        stored = lfbp_deploy.read_settings(path)
        folders.confined({key: value for key, value in stored.items() if key != "output"})
        flags["settings"] = str(path)
    return Order("watch", folder.name, [arguments_for("watch", [str(folder)], flags)], [output])


def _inspect(folders: Folders) -> Order:
    scans = folders.scans(sent("scans"))
    settings = _for_command("inspect", folders.settings(sent("settings")))
    return Order("inspect", _title(scans), [arguments_for("inspect", list(map(str, scans)), settings)], scans)


_KINDS: dict[str, Callable[[Folders], Order]] = {
    **dict.fromkeys(("reconstruct", "qualify", "calibrate"), _on_scans),
    "train": _train,
    "watch": _watch,
    "inspect": _inspect,
}


def order_for(folders: Folders) -> Order:
    return _KINDS[sent("kind", Literal[tuple(_KINDS)])](folders)
