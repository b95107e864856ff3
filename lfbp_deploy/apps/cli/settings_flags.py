"""Gives each of lfbp's own commands the flags `--settings` and `--save-settings`."""

import inspect
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Context, Option

from lfbp_deploy.apps.cli.flags import Command, parameters_of, set_parameters

_STORED = "lfbp.settings"
_PANEL = "Saved settings"
_WRITING_AS_THEY_GO = ("train", "watch", "gui", "demo")


def _keyword(name: str, annotation: Any, default: Any = None) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_settings_flags(command: Command, *, is_invoked: bool) -> Command:
    parameters = {each.name: each for each in parameters_of(command, is_invoked=is_invoked)}
    name = command.__name__
    own = inspect.getargs(command.__code__).args
    switches = [key for key, each in parameters.items() if each.default is False and not key.startswith("no_")]

    def read(context: Context, path: Path | None) -> Path | None:
        if path is not None:
            from lfbp_deploy.apps.settings.ranking import usable_settings

            flags = [each.name for each in context.command.params if each.name and each.opts[0].startswith("-")]
            stored = context.meta[_STORED] = usable_settings(path, name, flags)
            # The command's own flags, unlike the shared options, rely on typer to check and convert them.
            context.default_map = {
                key: stored[key] for key in stored.keys() & set(own) - {"set", "match", "accept", "again"}
            }
        return path

    @wraps(command)
    def run(context: Context, settings_file: Path | None, save_settings: Path | None, **values: Any) -> None:
        if name not in _WRITING_AS_THEY_GO:
            for path in filter(None, (values.get("output"), values.get("draw"), save_settings)):
                context.obj.expect(Path(path))
        turned_off = {key: False for key in switches if values.pop(f"no_{key}")}
        if settings_file is None and save_settings is None:
            return command(**values | turned_off)
        from lfbp_deploy.apps.settings.keywords import saving
        from lfbp_deploy.apps.settings.ranking import outranked

        typed = [
            each.name
            for each in context.command.params
            if each.name in values
            and each.opts[0].startswith("-")
            and getattr(context.get_parameter_source(each.name), "name", "") == "COMMANDLINE"
        ]
        merged = outranked(context.meta.get(_STORED, {}), {key: values[key] for key in typed if key} | turned_off)
        converted = (context.default_map or {}).keys() - turned_off.keys()
        with saving(save_settings, name, merged):
            return command(**values | {key: value for key, value in merged.items() if key not in converted})

    reading = Option(
        "--settings",
        metavar="FILE",
        help="Options from a YAML file or a volume. A flag outranks them, and --no-FLAG turns a switch off.",
        is_eager=True,
        callback=read,
        rich_help_panel=_PANEL,
    )
    writing = Option(metavar="FILE", help="Also save this command's options, as YAML.", rich_help_panel=_PANEL)
    shown = [
        *parameters.values(),
        *(
            _keyword(
                f"no_{key}",
                Annotated[bool, Option(f"--no-{key.removeprefix('as_').replace('_', '-')}", hidden=True)],
                False,
            )
            for key in switches
        ),
        _keyword("settings_file", Annotated[Path | None, reading]),
        _keyword("save_settings", Annotated[Path | None, writing]),
        _keyword("context", Context),
    ]
    set_parameters(run, shown)
    return run
