"""Exports that load on first use, so that `lfbp --help` imports no numerical library."""

from collections.abc import Callable, Mapping
from importlib import import_module


def lazy_exports(package: str, modules: Mapping[str, list[str]]) -> Callable[[str], object]:
    """A module `__getattr__` that finds each listed name in its submodule."""
    homes = {name: module for module, names in modules.items() for name in names}

    def find(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return find
