"""Gives a command's function the keywords `settings` and `save_settings`."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from lfbp_core import LfbpError
from lfbp_deploy.apps.settings.files import check_settings_output, write_settings
from lfbp_deploy.apps.settings.ranking import outranked, usable_settings
from lfbp_deploy.options.groups import Options, check_keywords, keywords_of

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_ENDLESS = ("watch", "gui")


@contextmanager
def saving(output: str | PathLike[str] | None, command: str, settings: Mapping[str, Any]) -> Iterator[None]:
    """Settings are saved once they have worked, or at the start of a command that runs until it is stopped."""
    if not isinstance(output, str | PathLike | None):
        raise LfbpError(f"`save_settings` takes a path, not {type(output).__name__}.")
    overwrite = bool(settings.get("overwrite"))
    if output is not None and command in _ENDLESS:
        write_settings(output, settings)
    elif output is not None:
        check_settings_output(Path(output), settings, overwrite)
    yield
    if output is not None and command not in _ENDLESS:
        write_settings(output, settings, overwrite=overwrite)


def takes_settings(
    *groups: type[Options], without: Collection[str] = ()
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """The function's `**keywords` are those of these groups of options. Any other is an error.

    without: options that it does not take, and keywords of its own that mean something else in a settings file.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        signature = inspect.signature(function)
        name = function.__name__
        own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        positional = [each.name for each in own if each.kind is not each.KEYWORD_ONLY]
        required = {each.name for each in own if each.default is each.empty} - {"output"}

        @wraps(function)
        def with_settings(*arguments: Any, settings: Any = None, save_settings: Any = None, **given: Any) -> Result:
            known = {*(each.name for each in own), *keywords_of(*groups, without=without)}
            if groups:
                check_keywords(given, known)
            passed = {key: given.pop(key) for key in required & given.keys()}
            if settings is not None:
                stored = usable_settings(settings, name, known - required - set(without))
                given = outranked(
                    {key: stored[key] for key in stored if key not in positional[: len(arguments)]}, given
                )
            with saving(save_settings, name, given):
                return function(*arguments, **passed, **given)

        added = [
            inspect.Parameter(each, inspect.Parameter.KEYWORD_ONLY, default=None)
            for each in ("settings", "save_settings")
        ]
        rest = list(signature.parameters.values())[len(own) :]
        with_settings.__signature__ = signature.replace(parameters=[*own, *added, *rest])  # type: ignore[attr-defined]
        return with_settings

    return decorate
