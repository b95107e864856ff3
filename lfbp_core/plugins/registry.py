"""Finds plugins, and keeps one plugin's fault from stopping any other."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Generic, TypeVar

import pluggy

from lfbp_core.plugins import hooks
from lfbp_core.support.errors import LfbpError, suggest

HOOKS = [name for name in vars(hooks) if name.startswith("lfbp_")]
Offered = TypeVar("Offered")


@dataclass(frozen=True)
class Offer(Generic[Offered]):
    """Something that a plugin provides."""

    plugin: str
    value: Offered


@dataclass(frozen=True)
class Catalogue(Generic[Offered]):
    """What plugins offer through one hook. The folder that defines the base class declares its catalogue."""

    hook: str
    noun: str
    base: type | None  # None for functions
    of_classes: bool = False

    def name_of(self, value: Any) -> str:
        """The name that an offered object goes by, once it has proved to be of the right type."""
        if self.base is None:
            return str(value.__name__).replace("_", "-")
        if self.of_classes and not (isinstance(value, type) and issubclass(value, self.base)):
            raise TypeError(f"{value!r} is not a subclass of {self.base.__name__}")
        if not self.of_classes and not isinstance(value, self.base):
            raise TypeError(f"{value!r} is not an instance of {self.base.__name__}")
        return str(value.name).lower()

    def offers(self) -> dict[str, Offer[Offered]]:
        return registry().offers(self)

    def values(self) -> list[Offered]:
        """Everything that is offered, with lfbp's built-in plugins first."""
        return [offer.value for offer in self.offers().values()]

    def find(self, name: str) -> Offered:
        offers = self.offers()
        key = name.strip().lower()
        if key not in offers:
            advice = "A plugin has a problem: see" if registry().problems else "For what is installed, see"
            raise LfbpError(f"There is no {self.noun} '{name}'. {suggest(key, offers)} {advice} `lfbp plugins`.")
        return offers[key].value


COMMANDS: Catalogue[Callable[..., None]] = Catalogue("lfbp_commands", "command", None)


class Registry:
    """Everything that plugins offer. `problems` says what was left out, and why."""

    def __init__(self, points: Iterable[EntryPoint]) -> None:
        self.problems: list[str] = []
        self._managers: list[tuple[str, pluggy.PluginManager]] = []
        self._offers: dict[str, dict[str, Offer[Any]]] = {}
        # Ours come first, so that a repeated name cannot displace a built-in.
        for point in sorted(points, key=lambda p: (p.dist is None or p.dist.name != "lfbp", p.name)):
            label = f"{point.dist.name}:{point.name}" if point.dist else point.name
            try:
                self._managers.append((label, self._load(point)))
            except (Exception, SystemExit) as error:
                self.problems.append(f"{label} was not loaded: {type(error).__name__}: {error}")

    @staticmethod
    def _load(point: EntryPoint) -> pluggy.PluginManager:
        # Each plugin gets its own manager, since pluggy leaves a rejected plugin half registered.
        manager = pluggy.PluginManager("lfbp")
        manager.add_hookspecs(hooks)
        plugin = point.load()
        manager.register(plugin)
        implemented = [caller.name for caller in manager.get_hookcallers(plugin) or []]
        if not implemented:
            raise LookupError("it has no function marked with @lfbp_core.hookimpl")
        for hook in implemented:
            if hook not in HOOKS:
                raise LookupError(f"there is no hook '{hook}'. {suggest(hook, HOOKS)}")
        return manager

    def offers(self, catalogue: Catalogue[Any]) -> dict[str, Offer[Any]]:
        """What the plugins return from the catalogue's hook, by name."""
        hook = catalogue.hook
        if hook not in self._offers:
            found: dict[str, Offer[Any]] = {}
            for label, manager in self._managers:
                try:
                    values = [value for answer in getattr(manager.hook, hook)() for value in answer]
                    named = [(catalogue.name_of(value), value) for value in values]
                except (Exception, SystemExit) as error:
                    self.problems.append(f"{label} failed in {hook}: {type(error).__name__}: {error}")
                    continue
                for name, value in named:
                    if name in found:
                        self.problems.append(
                            f"{label}: its {catalogue.noun} '{name}' is ignored, "
                            f"because {found[name].plugin} already has that name."
                        )
                    else:
                        found[name] = Offer(label, value)
            self._offers[hook] = found
        return self._offers[hook]


@cache
def registry() -> Registry:
    return Registry(entry_points(group="lfbp"))
