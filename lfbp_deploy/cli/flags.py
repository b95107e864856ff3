"""Flags that several commands share, and the decorator that makes flags of options."""

import inspect
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import Field, fields
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from lfbp_deploy.option_values import NUMBER, SWITCH_OR_NUMBER, WHOLE_NUMBER
from lfbp_deploy.options import MethodOptions, Options, ScanOptions, flag_of, keyword_of

Command = Callable[..., None]
Output = Annotated[Path, Option("-o", "--output", show_default=False, help="Where to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
BackendName = Annotated[str, Option("--backend", metavar="NAME", help="auto, cpu, astra, tomosipo, or a plugin's.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a geometry key. Repeatable.")
]

_TYPED_AS = {"geometry": str | None, "set": list[str] | None}  # the command line gives these as text
_VALUE = "_value"  # typer has no flag whose value may be left out, so a hidden flag with this ending takes it


def with_values_attached(arguments: Sequence[str]) -> list[str]:
    """The arguments, with a number that follows a flag such as `--rings` given to that flag's hidden twin."""
    options = (*fields(ScanOptions), *fields(MethodOptions))
    flags, result = [flag_of(each) for each in options if each.metadata["form"] is SWITCH_OR_NUMBER], list[str]()
    for argument in arguments:
        flag, equals, value = argument.partition("=")
        is_value = re.fullmatch(r"-?[\d.][-\d.:,eE]*", argument) and not Path(argument).exists()
        if flag in flags and equals:
            result.append(f"{flag}{_VALUE}={value}")
        elif result and result[-1] in flags and is_value:
            result[-1] += f"{_VALUE}={argument}"
        else:
            result.append(argument)
    return result


def _parameter(keyword: str, kind: Any, shown: Any, default: Any) -> inspect.Parameter:
    annotation = Annotated[kind, shown]
    return inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _parameters(option: Field[Any], panel: str, *, ranges: bool) -> list[inspect.Parameter]:
    keyword, flag, details = keyword_of(option), flag_of(option), option.metadata
    form, kind = details["form"], _TYPED_AS.get(keyword, option.type)
    flag += f"/--no-{keyword}" if option.default is True or option.type == bool | None else ""
    shown = Option(flag, metavar=details.get("metavar", form.metavar), help=details["help"], rich_help_panel=panel)
    if form is SWITCH_OR_NUMBER:
        twin = _parameter(keyword + _VALUE, str | None, Option(flag + _VALUE, hidden=True), None)
        return [_parameter(keyword, bool, shown, False), twin]
    kind = str | None if ranges and form in (NUMBER, WHOLE_NUMBER) else kind
    return [_parameter(keyword, kind, shown, None if option.default == () else option.default)]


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
            for option in (each for each in fields(group) if each.name not in without):
                shown += _parameters(option, group.title, ranges=ranges)

        @wraps(command)
        def run(**keywords: Any) -> None:
            for twin in [name for name in keywords if name.endswith(_VALUE)]:
                if (value := keywords.pop(twin)) is not None:
                    keywords[twin.removesuffix(_VALUE)] = value
            command(**keywords)

        run.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in shown}
        return run

    return decorate
