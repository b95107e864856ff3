"""The command that does what some settings say."""

import json
import re
import shlex
import subprocess
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from lfbp_deploy.options.groups import all_options
from lfbp_deploy.options.plain import plain_settings, without_defaults


def _word(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _flags(keyword: str, value: Any) -> list[str]:
    flag = "-o" if keyword == "output" else "--" + keyword.replace("_", "-")
    if isinstance(value, bool):
        if value:
            return [flag]
        can_be_negated = keyword in all_options() and keyword != "rings"
        return [f"--no-{flag[2:]}"] if can_be_negated else []
    if keyword == "rings":  # as a word of its own, the strength could be taken for a scan's name
        return [flag if value == 1 else f"{flag}={value}"]
    if keyword in ("set", "match"):
        return [word for key, each in value.items() for word in (flag, f"{key}={_word(each)}")]
    if keyword == "window":
        return [flag, *map(_word, value)]
    return [word for each in (value if isinstance(value, list) else [value]) for word in (flag, _word(each))]


def arguments_for(command: str, inputs: Sequence[str], settings: Mapping[str, Any]) -> list[str]:
    """What follows `lfbp`."""
    keywords = sorted(without_defaults(plain_settings(settings)).items(), key=lambda pair: pair[0] == "output")
    return [command, *inputs, *(word for keyword, value in keywords for word in _flags(keyword, value))]


def _for_windows(word: str) -> str:
    """Quoted for the Command Prompt, and as far as the two agree, for PowerShell."""
    if re.fullmatch(r"[\w.:\\/=+-]+", word):
        return word
    return '"' + subprocess.list2cmdline([f" {word}"])[2:]  # the space forces quotes


def as_typed(arguments: Sequence[str]) -> str:
    return " ".join(["lfbp", *map(_for_windows if sys.platform == "win32" else shlex.quote, arguments)])
