"""What a program can rely on, as plain data. Run at a release, this prints that release's record."""

import dataclasses
import inspect
import json
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import typer

from lfbp_deploy.apps.cli import main

DOCUMENTED = Path(__file__).with_name("documented_names.txt")


def _arguments(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "default": "required" if _required(each) else repr(each.default),
        }
        for each in inspect.signature(function).parameters.values()
    ]


def _required(parameter):
    variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not variadic


def documented_names():
    rows = [line.split(": ") for line in DOCUMENTED.read_text("utf-8").splitlines() if ": " in line]
    return [f"{owner}.{name}" for owner, names in rows for name in names.split()]


def _fields(owner):
    if dataclasses.is_dataclass(owner):
        return [field.name for field in dataclasses.fields(owner)]
    return getattr(owner, "model_fields", ())


def arguments_of(name):
    """Those of a function or a constructor, and none for any other name. It fails for a name that has gone."""
    owner, _, last = name.rpartition(".")
    owner = resolve_name(owner)
    if last in _fields(owner):
        return []
    value = owner if last == "__init__" else getattr(owner, last)
    is_function = inspect.isroutine(value) and callable(value)
    return _arguments(value) if is_function or last == "__init__" else []


def abstract_methods(name):
    """The methods that a subclass must write."""
    return sorted(getattr(resolve_name(name), "__abstractmethods__", ()))


def commands():
    """For each command, its positional arguments by number and its flags by spelling."""
    found = {}
    for name, command in typer.main.get_command(main._application()).commands.items():
        places = iter(range(9))
        found[name] = {
            spelling: {
                "values": 0 if getattr(each, "is_flag", False) else each.nargs,
                "repeatable": each.multiple,
                "default": "required" if each.required else str(each.default),
            }
            for each in command.params
            for spelling in (
                [*each.opts, *each.secondary_opts] if each.opts[0].startswith("-") else [f"argument {next(places)}"]
            )
        }
    return found


def offers():
    """For each hook, what lfbp itself provides."""
    report = json.loads(subprocess.check_output([sys.executable, "-m", "lfbp_deploy", "plugins", "--json"]))
    return {
        f"lfbp_{section}": [entry["name"] for entry in entries]
        for section, entries in report.items()
        if section not in ("providers", "problems")
    }


if __name__ == "__main__":
    names = {name: arguments_of(name) for name in documented_names()}
    classes = [name for name in names if name.rpartition(".")[2][0].isupper()]
    abstract = {name: abstract_methods(name) for name in classes}
    sections = {"python": names, "abstract": abstract, "commands": commands(), "offers": offers()}
    blocks = (
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n}"
        for title, rows in sections.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")
