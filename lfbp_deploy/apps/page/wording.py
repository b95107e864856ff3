"""Messages are written for the command line. Here they come to name the page's controls, in “these quotes”."""

import os
import re
from typing import Any

from flask import current_app

from lfbp_deploy.apps.page.controls import controls

# Whole pieces of advice that have another form on the page, as regular expressions.
_PHRASES = {
    r"Compare centres with `lfbp sweep`, and give --center COLUMN": "Nudge “Centre” until the edges are sharp",
    r"contradicts the flags": "contradicts the settings",
    r"where the flag has": "where the setting has",
    r", or add --overwrite|, or give --overwrite": "",
    r"add --accept [\w-]+": "tick “Despite its warnings”",
    r"If it has moved, give --scan\.": "",
    r"--method (nesterov or )?tv|--method nesterov": "an iterative “Method”",
    r"--dtype uint16": "a “Voxel type” of 16 bits",
    r"`lfbp calibrate[^`]*`": "“Calibrate”",
    r"`lfbp qualify[^`]*`": "“Qualify”",
    r"`lfbp (train|export)[^`]*`": "“Train”",
    r"`lfbp analyze[^`]*`": "“Analyse”",
    r"`lfbp watch[^`]*`": "watcher",
    r"`lfbp sweep[^`]*`": "“Compare”",
    r"`lfbp gui`": "the page",
    r"`lfbp plugins` [^.]*\.": "",
    r"Input should be": "it should be",
}
# Flags that are no settings.
_OTHERS = {"limits": "“Limits file”", "balls": "“Solder balls”", "overwrite": "“Replace”", "like": "“Train”"}
_FLAG = re.compile(r"(?<![^\s(])--(no-)?([a-z][a-z-]*[a-z])( [A-Z]{3,}\b)?")
_SET = re.compile(r"(?<![^\s(])--set ([a-z_.]+)=([A-Z]{3,}\b|[^\s,]*[^\s,.])")
_KEY = re.compile(r"(?<![^\s(])['`]?([a-z]+(?:[._][a-z]+)+)['`]?(?![\w/\\])|`([a-z]+)`")


def in_page_words(text: str) -> str:
    labels = {key: f"“{control.label}”" for key, control in controls().items()}

    def of_set(match: re.Match[str]) -> str:
        key, value = match.groups()
        if label := labels.get(f"set.{key}"):
            return label if value.isupper() else f"{label} {value}"
        return f"{labels['set']} {key}={value}"

    def of_flag(match: re.Match[str]) -> str:
        keyword = match[2].replace("-", "_")
        label = labels.get(keyword) or _OTHERS.get(keyword) or f"the command's option {keyword}"
        return f"{label} off" if match[1] else label

    def of_key(match: re.Match[str]) -> str:
        key = match[1] or match[2]
        return labels.get(f"set.{key}") or labels.get(key) or match[0]

    for pattern, words in _PHRASES.items():
        text = re.sub(pattern, words, text)
    return _FLAG.sub(of_flag, _KEY.sub(of_key, _SET.sub(of_set, text))).strip()


_SENTENCES = (
    "error",
    "problem",
    "refusal",
    "help",
    "text",
    "summary",
    "warnings",
    "assumptions",
    "notes",
    "reasons",
)


def worded(answer: Any, key: str = "") -> Any:
    """An answer for the page, with every message in it in the page's words, and paths from its first folder."""
    if isinstance(answer, dict):
        return {name: worded(value, name) for name, value in answer.items()}
    if isinstance(answer, list | tuple):
        return [worded(each, key) for each in answer]
    if not (isinstance(answer, str) and key in _SENTENCES):
        return answer
    return re.sub(rf"(?<!\S){re.escape(current_app.config['FIRST_FOLDER'] + os.sep)}", "", in_page_words(answer))
