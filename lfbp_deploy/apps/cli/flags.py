"""Flags that several commands share, and the decorator that makes flags of options."""

import inspect
import re
from collections.abc import Callable, Collection
from dataclasses import Field, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from lfbp_deploy.options.forms import NUMBER, SWITCH_OR_NUMBER, WHOLE_NUMBER
from lfbp_deploy.options.groups import MethodOptions, Options, ScanOptions, flag_of, keyword_of

Command = Callable[..., None]
Output = Annotated[Path, Option("-o", "--output", show_default=False, help="Where to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
BackendName = Annotated[str, Option("--backend", metavar="NAME", help="auto, cpu, astra, tomosipo, or a plugin's.")]
GeometryKeys = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a geometry key. Repeatable.")
]

_TYPED_AS = {"geometry": str | None, "set": list[str] | None}  # the command line gives these as text


class WithOptionalValues(TyperCommand):
    """A command whose flags such as `--rings` may be followed by a number. typer itself has no such flag."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        options = (*fields(ScanOptions), *fields(MethodOptions))
        keywords = {
            flag_of(each): keyword_of(each) for each in options if each.metadata["form"] is SWITCH_OR_NUMBER
        }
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
    keyword, flag, details = keyword_of(option), flag_of(option), option.metadata
    form, kind = details["form"], _TYPED_AS.get(keyword, option.type)
    flag += f"/--no-{keyword}" if option.default is True or option.type == bool | None else ""
    shown = Option(flag, metavar=details.get("metavar", form.metavar), help=details["help"], rich_help_panel=panel)
    default = None if option.default == () else option.default
    if form is SWITCH_OR_NUMBER:
        kind, default = bool, False
    elif ranges and form in (NUMBER, WHOLE_NUMBER):
        kind = str | None
    annotation = Annotated[kind, shown]  # type: ignore[valid-type]
    return inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_flags(
    *groups: type[Options], without: Collection[str] = (), ranges: bool = False
) -> Callable[[Command], Command]:
    """Show typer the `**keywords` of a command as the flags of these groups of options.

    ranges: numbers are passed on as text, since they may be ranges.
    """

    def decorate(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        shown = [each.replace(kind=each.KEYWORD_ONLY) for each in own]
        for group in groups:
            shown += [
                _parameter(each, group.title, ranges=ranges) for each in fields(group) if each.name not in without
            ]
        command.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in shown}
        return command

    return decorate
