"""Finds plugins, and keeps one plugin's fault from stopping any other."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import pluggy

from . import _hooks
from ._errors import LfbpError, suggest

HOOKS = {
    "lfbp_geometries": "geometry",
    "lfbp_backends": "backend",
    "lfbp_readers": "reader",
    "lfbp_commands": "command",
}


@dataclass(frozen=True)
class Offer:
    """Something that a plugin provides."""

    plugin: str
    value: Any


def _name_of(hook: str, value: Any) -> str:
    """The name that an offered object goes by, once it has proved to be of the right type."""
    if hook == "lfbp_commands":
        return str(value.__name__).replace("_", "-")
    from ._backend import Backend
    from ._scan import ScanReader
    from ._specs import GeometrySpec

    if hook == "lfbp_geometries":
        if not (isinstance(value, type) and issubclass(value, GeometrySpec)):
            raise TypeError(f"{value!r} is not a subclass of GeometrySpec")
    elif not isinstance(value, base := Backend if hook == "lfbp_backends" else ScanReader):
        raise TypeError(f"{value!r} is not an instance of {base.__name__}")
    return str(value.name).lower()


class Registry:
    """Everything that plugins offer. `problems` says what was left out, and why."""

    def __init__(self, points: Iterable[EntryPoint]) -> None:
        self.problems: list[str] = []
        self._managers: list[tuple[str, pluggy.PluginManager]] = []
        self._offers: dict[str, dict[str, Offer]] = {}
        # Ours come first, so that a repeated name cannot displace a built-in.
        for point in sorted(points, key=lambda p: (p.dist is None or p.dist.name != "lfbp", p.name)):
            label = f"{point.dist.name}:{point.name}" if point.dist else point.name
            try:
                self._managers.append((label, self._load(point)))
            except (Exception, SystemExit) as error:
                self.problems.append(f"{label} was not loaded: {type(error).__name__}: {error}")

    @staticmethod
    def _load(point: EntryPoint) -> pluggy.PluginManager:
        # A manager each: pluggy leaves a rejected plugin half registered, and this one can be dropped whole.
        manager = pluggy.PluginManager("lfbp")
        manager.add_hookspecs(_hooks)
        plugin = point.load()
        manager.register(plugin)
        hooks = [caller.name for caller in manager.get_hookcallers(plugin) or []]
        if not hooks:
            raise LookupError("it has no function marked with @lfbp_core.hookimpl")
        for hook in hooks:
            if hook not in HOOKS:
                raise LookupError(f"there is no hook '{hook}'. {suggest(hook, HOOKS)}")
        return manager

    def offers(self, hook: str) -> dict[str, Offer]:
        """What the plugins return from `hook`, by name."""
        if hook not in self._offers:
            found: dict[str, Offer] = {}
            for label, manager in self._managers:
                try:
                    values = [value for answer in getattr(manager.hook, hook)() for value in answer]
                    named = [(_name_of(hook, value), value) for value in values]
                except (Exception, SystemExit) as error:
                    self.problems.append(f"{label} failed in {hook}: {type(error).__name__}: {error}")
                    continue
                for name, value in named:
                    if name in found:
                        self.problems.append(
                            f"{label}: its {HOOKS[hook]} '{name}' is ignored, "
                            f"because {found[name].plugin} already has that name."
                        )
                    else:
                        found[name] = Offer(label, value)
            self._offers[hook] = found
        return self._offers[hook]

    def find(self, hook: str, name: str) -> Any:
        offers = self.offers(hook)
        key = name.strip().lower()
        if key not in offers:
            advice = "A plugin has a problem: see" if self.problems else "For what is installed, see"
            raise LfbpError(f"There is no {HOOKS[hook]} '{name}'. {suggest(key, offers)} {advice} `lfbp plugins`.")
        return offers[key].value


@cache
def registry() -> Registry:
    return Registry(entry_points(group="lfbp"))
