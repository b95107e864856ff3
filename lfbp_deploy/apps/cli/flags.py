"""Flags that several commands share, and the decorator that makes flags of options."""

import inspect
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import Field
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from lfbp_deploy.options.forms import NUMBER, SWITCH_OR_NUMBER, WHOLE_NUMBER
from lfbp_deploy.options.groups import MethodOptions, Options, ScanOptions, flag_of, options_of_corrections

Command = Callable[..., None]
Output = Annotated[Path, Option("-o", "--output", show_default=False, help="Where to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
BackendName = Annotated[str, Option("--backend", metavar="NAME", help="auto, cpu, astra, tomosipo, or a plugin's.")]
GeometryKeys = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a geometry key. Repeatable.")
]

_READING_SCANS: dict[Command, bool] = {}  # and whether their numbers may be ranges
_TYPED_AS = {"geometry": str | None, "set": list[str] | None}  # the command line gives these as text


class WithOptionalValues(TyperCommand):
    """A command whose flags such as `--rings` may be followed by a number. typer itself has no such flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = (*ScanOptions.built_in(), *MethodOptions.built_in())
        keywords = {flag_of(each): each.name for each in options if each.metadata["form"] is SWITCH_OR_NUMBER}
        plain, values = list[str](), {}
        for argument in args:
            flag, equals, value = argument.partition("=")
            is_number = re.fullmatch(r"-?[\d.][-\d.:eE]*", argument) and not Path(argument).exists()
            if flag in keywords and equals:
                values[keywords[flag]] = value
                plain.append(flag)
            elif is_number and plain and plain[-1] in keywords:
                values[keywords[plain[-1]]] = argument
            else:
                plain.append(argument)
        rest = super().parse_args(ctx, plain)
        ctx.params |= values
        return rest


def _parameter(option: Field[Any], panel: str, *, ranges: bool) -> inspect.Parameter:
    keyword = option.name
    details = option.metadata
    form = details["form"]
    kind = _TYPED_AS.get(keyword, option.type)
    flag = flag_of(option)
    if option.default is True or option.type == bool | None:
        flag += f"/--no-{flag[2:]}"
    shown = Option(flag, metavar=details.get("metavar", form.metavar), help=details["help"], rich_help_panel=panel)
    default = None if option.default == () else option.default
    if form is SWITCH_OR_NUMBER:
        kind, default = bool, False
    elif ranges and form in (NUMBER, WHOLE_NUMBER):
        kind = str | None
    annotation = Annotated[kind, shown]  # type: ignore[valid-type]
    return inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def set_parameters(command: Command, parameters: Sequence[inspect.Parameter]) -> None:
    """Make typer see these in place of the command's own."""
    shown = [each.replace(kind=each.KEYWORD_ONLY) for each in parameters]
    command.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in shown}


def with_flags(
    *groups: type[Options], without: Collection[str] = (), ranges: bool = False
) -> Callable[[Command], Command]:
    """Show typer the `**keywords` of a command as the flags of these groups of options.

    ranges: numbers are passed on as text, since they may be ranges.
    """

    def decorate(command: Command) -> Command:
        *shown, _ = inspect.signature(command).parameters.values()
        for group in groups:
            options = (each for each in group.built_in() if each.name not in without)
            shown += [_parameter(each, group.title, ranges=ranges) for each in options]
        set_parameters(command, shown)
        if ScanOptions in groups:
            _READING_SCANS[command] = ranges
        return command

    return decorate


def parameters_of(command: Command, *, is_invoked: bool) -> list[inspect.Parameter]:
    """Only the command that is run gets the flags of corrections, since those take a while to load."""
    parameters = list(inspect.signature(command).parameters.values())
    if is_invoked and command in _READING_SCANS:
        taken = {each.name for each in parameters}
        options = (each for each in options_of_corrections() if each.name not in taken)
        parameters += [_parameter(each, ScanOptions.title, ranges=_READING_SCANS[command]) for each in options]
    return parameters
