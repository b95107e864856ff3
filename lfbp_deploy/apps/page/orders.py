"""From what the operator has asked for to the commands that do it. What is sure to fail is refused here."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_core.plugins.registry import COMMANDS
from lfbp_core.support.outputs import check_target
from lfbp_deploy.analysis.pores.limits import read_limits
from lfbp_deploy.analysis.pores.trust import check_warnings
from lfbp_deploy.analysis.qualification.study import REPORT_LAYOUT
from lfbp_deploy.apps.page.editing import check_settings
from lfbp_deploy.apps.page.folders import Folders, OutOfReach
from lfbp_deploy.apps.page.jobs import Order
from lfbp_deploy.apps.page.requests import sent
from lfbp_deploy.apps.page.settings_routes import stored_settings
from lfbp_deploy.apps.settings.ranking import outranked
from lfbp_deploy.apps.watching.withdrawal import ANALYSIS
from lfbp_deploy.formats.writers.replacing import check_output
from lfbp_deploy.options.command_line import arguments_for
from lfbp_deploy.options.groups import options_of_corrections
from lfbp_deploy.options.plain import Settings

_NO_METHOD = {"geometry", "set", "center", "transpose", "input", "unit", "flat", "dark", "air", "box", "memory"}


def _for_command(name: str, settings: Settings) -> Settings:
    check_settings(settings)
    flags = {*COMMANDS.find(name).__annotations__, *(each.name for each in options_of_corrections())}
    return {keyword: value for keyword, value in settings.items() if keyword in flags}


def _title(scans: list[Path]) -> str:
    return " + ".join(scan.name for scan in scans)


def _only(scans: list[Path], kind: str) -> str:
    if len(scans) > 1:
        raise LfbpError(f"`lfbp {kind}` takes one scan at a time.")
    return str(scans[0])


def _to_qualify(folders: Folders, settings: Settings) -> Settings:
    if model := sent("model", str | None):
        settings = outranked(settings, folders.settings({"model": model}))
    if not settings.keys() - _NO_METHOD:
        raise LfbpError(
            "Plain FBP would only be compared with itself. Choose a “Model to test”, or another “Method”."
        )
    return settings


def _on_scans(folders: Folders) -> Order:
    kind = sent("kind")
    scans = folders.scans(sent("scans"))
    output = folders.writable(sent("output"))
    settings = _for_command(kind, folders.settings(sent("settings")))
    if kind == "reconstruct":
        check_output(output, True, scans)
    elif kind == "qualify":
        settings = _to_qualify(folders, settings)
        check_target(output, True, REPORT_LAYOUT, scans)
    inputs = [_only(scans, kind)] if kind == "calibrate" else list(map(str, scans))
    flags = settings | {"overwrite": sent("overwrite") is True, "output": str(output)}
    return Order(kind, _title(scans), [arguments_for(kind, inputs, flags)], [output], settings)


def _train(folders: Folders) -> Order:
    """A training that is resumed goes on in its run's folder."""
    scans, model = folders.scans(sent("scans")), folders.writable(sent("output"))
    run = folders.writable(model.with_name(f"{model.name}-run"))
    overwrite = sent("overwrite") is True
    resumes = sent("resume") is True
    settings = _for_command("train", folders.settings(sent("settings")))
    settings.pop("backend", None)  # it may be one that cannot train
    settings.pop("denoise", None)  # the aim decides that
    aims: dict[str, Settings] = {"denoiser": {"denoise": True}, "filter": {}, "passes": {"passes": "auto"}}
    training = {"like": _only(scans, "train"), **settings, **aims[sent("aim", Literal[tuple(aims)])]}
    commands = [
        arguments_for("train", [], {**training, "overwrite": overwrite and not resumes, "output": str(run)}),
        arguments_for("export", [str(run)], {"overwrite": overwrite, "output": str(model)}),
    ]
    return Order("train", _title(scans), commands, [run, model], settings)


def analysis_folder(volume: Path) -> Path:
    """As the watcher names it."""
    return volume.with_name(volume.name + ANALYSIS)


def _analyze(folders: Folders) -> Order:
    volume = folders.readable(sent("volume"))
    output = folders.writable(analysis_folder(volume))
    provenance = lfbp_deploy.open_volume(volume).provenance
    try:
        folders.check(
            Path(each["scan"]) for each in provenance.get("stacked_scans", [provenance]) if "scan" in each
        )
        folders.confined(provenance.get("settings") or {})
    except OutOfReach as error:
        raise OutOfReach(f"The analysis also reads the volume's scan, but {error}") from error
    settings: Settings = {"balls": sent("balls") is True}
    if name := sent("limits", str | None):
        settings["limits"] = str(folders.readable(name))
        read_limits(Path(settings["limits"]), balls=settings["balls"])
    settings["accept"] = provenance.get("warning_codes", []) if sent("despite_warnings") is True else []
    check_warnings(provenance, settings["accept"])
    flags = settings | {"overwrite": sent("overwrite") is True, "output": str(output)}
    return Order("analyze", volume.name, [arguments_for("analyze", [str(volume)], flags)], [output], settings)


def _watch(folders: Folders) -> Order:
    folder, output = folders.inside(sent("folder")), folders.inside(sent("output"))
    if not folder.is_dir():
        raise LfbpError(f"There is no folder {folder}.")
    form = sent("format", str | None) or None
    flags = {"format": form, "output": str(output)}
    settings: Settings = {}
    if name := sent("settings_file"):
        stored = stored_settings(folders, name)
        settings = stored["settings"] | stored["others"]
        flags["settings"] = str(folders.readable(name))
    settings |= {"format": form} if form else {}
    return Order("watch", folder.name, [arguments_for("watch", [str(folder)], flags)], [output], settings)


def _inspect(folders: Folders) -> Order:
    scans = folders.scans(sent("scans"))
    settings = _for_command("inspect", folders.settings(sent("settings")))
    return Order(
        "inspect", _title(scans), [arguments_for("inspect", list(map(str, scans)), settings)], scans, settings
    )


_KINDS: dict[str, Callable[[Folders], Order]] = {
    **dict.fromkeys(("reconstruct", "qualify", "calibrate"), _on_scans),
    "train": _train,
    "analyze": _analyze,
    "watch": _watch,
    "inspect": _inspect,
}


def order_for(folders: Folders) -> Order:
    return _KINDS[sent("kind", Literal[tuple(_KINDS)])](folders)
