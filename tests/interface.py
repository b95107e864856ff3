"""What a program can rely on, as plain data. Run at a release, this prints that release's record."""

import dataclasses
import inspect
import json
import subprocess
import sys
from importlib import import_module

import pydantic
import typer

MODULES = ("lfbp_core", "lfbp_core.conformance", "lfbp_deploy", "lfbp_train", "lfbp_train.theory")
MADE_BY_LFBP = (
    "Reconstructor",
    "ViewStream",
    "OpenScan",
    "OpenVolume",
    "LfbpError",
)  # their constructors are no promise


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


def _class(cls):
    members = {}
    for base in (base for base in reversed(cls.__mro__) if base.__module__.startswith("lfbp")):
        for name in (name for name in vars(base) if not name.startswith(("_", "model_"))):
            member = getattr(cls, name, None)
            members[name] = _arguments(member) if inspect.isroutine(member) and callable(member) else []
    if issubclass(cls, pydantic.BaseModel):
        members |= {name: [] for name in cls.model_fields}
    elif dataclasses.is_dataclass(cls):
        members |= {field.name: [] for field in dataclasses.fields(cls) if not field.name.startswith("_")}
        members["__init__"] = _arguments(cls)
    elif cls.__name__ not in MADE_BY_LFBP and inspect.isfunction(cls.__init__):
        members["__init__"] = _arguments(cls)
    return members


def _exported():
    for module in MODULES:
        try:
            loaded = import_module(module)
        except ModuleNotFoundError:
            continue
        yield from ((f"{module}.{name}", getattr(loaded, name)) for name in loaded.__all__)


def python_names():
    """Each public name with its arguments, and each base class with the methods that a subclass must write."""
    names, abstract = {}, {}
    for name, value in _exported():
        names[name] = _arguments(value) if inspect.isfunction(value) else []
        if inspect.isclass(value):
            names |= {f"{name}.{member}": arguments for member, arguments in _class(value).items()}
            abstract[name] = sorted(getattr(value, "__abstractmethods__", ()))
    return names, abstract


def commands():
    """For each command, its positional arguments by number and its flags by spelling."""
    from importlib.metadata import distribution

    application = typer.Typer()
    for point in distribution("lfbp").entry_points.select(group="lfbp"):
        for function in getattr(point.load(), "lfbp_commands", list)():
            application.command()(function)
    found = {}
    for name, command in typer.main.get_command(application).commands.items():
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
    names, abstract = python_names()
    sections = {"python": names, "abstract": abstract, "commands": commands(), "offers": offers()}
    blocks = (
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in rows.items())
        + "\n}"
        for title, rows in sections.items()
    )
    print("{\n" + ",\n".join(blocks) + "\n}")
