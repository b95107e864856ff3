"""Flags that several commands share, and the decorator that makes flags of options."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import Field, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from lfbp_deploy.options import Options, flag_of, keyword_of

Command = Callable[..., None]
Output = Annotated[Path, Option("-o", "--output", show_default=False, help="Where to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
BackendName = Annotated[str, Option("--backend", metavar="NAME", help="auto, cpu, astra, tomosipo, or a plugin's.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a geometry key. Repeatable.")
]

_TYPED_AS = {"geometry": str | None, "set": list[str] | None}  # the command line gives these as text


def _parameter(option: Field[Any], panel: str) -> inspect.Parameter:
    keyword, flag, details = keyword_of(option), flag_of(option), option.metadata
    flag += f"/--no-{keyword}" if option.default is True or option.type == bool | None else ""
    metavar = details.get("metavar", details["form"].metavar)
    shown = Option(flag, metavar=metavar, help=details["help"], rich_help_panel=panel)
    annotation = Annotated[_TYPED_AS.get(keyword, option.type), shown]  # type: ignore[valid-type]
    default = None if option.default == () else option.default
    return inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_flags(*groups: type[Options], without: Collection[str] = ()) -> Callable[[Command], Command]:
    """Show typer the `**keywords` of a command as the flags of these groups of options."""

    def decorate(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        shown = [each.replace(kind=each.KEYWORD_ONLY) for each in own]
        for group in groups:
            shown += [_parameter(option, group.title) for option in fields(group) if option.name not in without]
        command.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in shown}
        return command

    return decorate
