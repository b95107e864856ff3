"""From what the operator has asked for to the commands that do it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_core.plugins.registry import COMMANDS
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions, options_from
from lfbp_deploy.page.folders import Folders
from lfbp_deploy.page.jobs import Order
from lfbp_deploy.settings.command_line import arguments_for
from lfbp_deploy.settings.values import Settings

Request = Mapping[str, Any]


def _for_command(name: str, settings: Settings) -> Settings:
    for group in (ScanOptions, MethodOptions, OutputOptions):  # so that a mistake shows now, and not in the queue
        options_from(settings, group)
    flags = COMMANDS.find(name).__annotations__
    return {keyword: value for keyword, value in settings.items() if keyword in flags}


def _title(scans: list[Path]) -> str:
    return " + ".join(scan.name for scan in scans)


def _only(scans: list[Path], kind: str) -> str:
    if len(scans) > 1:
        raise LfbpError(f"`lfbp {kind}` takes one scan at a time.")
    return str(scans[0])


def _on_scans(folders: Folders, request: Request) -> Order:
    kind, scans, output = request["kind"], folders.scans(request["scans"]), folders.writable(request["output"])
    settings = _for_command(kind, folders.settings(request["settings"]))
    inputs = [_only(scans, kind)] if kind == "calibrate" else list(map(str, scans))
    settings |= {"overwrite": request.get("overwrite") is True, "output": str(output)}
    return Order(kind, _title(scans), [arguments_for(kind, inputs, settings)], [output])


def _train(folders: Folders, request: Request) -> Order:
    scans, model = folders.scans(request["scans"]), folders.writable(request["output"])
    run, overwrite = folders.writable(model.with_name(f"{model.name}-run")), request.get("overwrite") is True
    settings = _for_command("train", folders.settings(request["settings"]))
    settings.pop("backend", None)  # it may be one that cannot train
    aims: dict[str, Settings] = {"denoiser": {"denoise": True}, "filter": {}, "passes": {"passes": "auto"}}
    training = {"like": _only(scans, "train"), **settings, **aims[request["aim"]], "overwrite": overwrite}
    commands = [
        arguments_for("train", [], {**training, "output": str(run)}),
        arguments_for("export", [str(run)], {"overwrite": overwrite, "output": str(model)}),
    ]
    return Order("train", _title(scans), commands, [run, model])


def _watch(folders: Folders, request: Request) -> Order:
    folder, output = folders.inside(request["folder"]), folders.inside(request["output"])
    flags = {"format": request.get("format") or None, "output": str(output)}
    if name := request.get("settings_file"):
        stored = lfbp_deploy.read_settings(path := folders.readable(name))
        folders.confined({key: value for key, value in stored.items() if key != "output"})
        flags["settings"] = str(path)
    return Order("watch", folder.name, [arguments_for("watch", [str(folder)], flags)], [output])


def _inspect(folders: Folders, request: Request) -> Order:
    scans = folders.scans(request["scans"])
    settings = _for_command("inspect", folders.settings(request["settings"]))
    return Order("inspect", _title(scans), [arguments_for("inspect", list(map(str, scans)), settings)], scans)


_KINDS: dict[str, Callable[[Folders, Request], Order]] = {
    **dict.fromkeys(("reconstruct", "qualify", "calibrate"), _on_scans),
    "train": _train,
    "watch": _watch,
    "inspect": _inspect,
}


def order_for(folders: Folders, request: Request) -> Order:
    return _KINDS[request["kind"]](folders, request)
