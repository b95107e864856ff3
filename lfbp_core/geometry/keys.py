"""A geometry's keys, each value with its origin, and how the keys of several sources combine."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np

from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.specs import GEOMETRIES
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.limits import MAX_DEPTH, check_nesting
from lfbp_core.support.yaml_files import lower_keys

Keys = dict[str, Any]
_SECTIONS = ("detector", "volume")  # each of their entries has an origin of its own


@dataclass(frozen=True)
class Value:
    content: Any
    origin: Origin


Values = dict[str, Value]  # by keys such as "tilt" and "detector.roll"


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it. A key such as `detector.roll` changes one entry of a section."""
    merged = lower_keys(dict(base))
    for key, value in lower_keys(dict(changes)).items():
        section, _, rest = key.partition(".")
        before = merged.get(section)
        if key.count(".") > MAX_DEPTH:
            raise LfbpError(f"The key {key[:40]}... is past the limit of {MAX_DEPTH} levels of nesting.")
        if rest:
            if section == "angles" and isinstance(before, list | str):
                before = {"values": before}
            merged[section] = merge(before if isinstance(before, dict) else {}, {rest: value})
        elif key in _SECTIONS and isinstance(value, dict) and isinstance(before, dict):
            merged[key] = merge(before, value)
        else:
            merged[key] = value
    return merged


def _plain(content: Any) -> Any:
    if isinstance(content, Mapping):
        return {key: _plain(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_plain(value) for value in content]
    if isinstance(content, PathLike):
        return str(content)
    return content.tolist() if isinstance(content, np.ndarray | np.generic) else content


def plain(content: Any) -> Any:
    """`content` as the lists, dictionaries and numbers that YAML would give back."""
    check_nesting(content, "A setting")
    return _plain(content)


def tagged(keys: Mapping[str, Any], origin: Origin) -> Values:
    values: Values = {}
    for key, content in lower_keys(plain(keys)).items():
        if key in _SECTIONS and isinstance(content, dict):
            values |= {f"{key}.{name}": Value(entry, origin) for name, entry in lower_keys(content).items()}
        else:
            values[key] = Value(content, origin)
    return values


def untagged(values: Values) -> Keys:
    return merge({}, {key: value.content for key, value in values.items()})


def kind_of(values: Values) -> str:
    return str(values["kind"].content).strip().lower() if "kind" in values else ""


def known_to(kind: str, values: Values) -> Values:
    """The `values` that this kind of geometry accepts. If its plugin is missing, all are kept."""
    offer = GEOMETRIES.offers().get(kind)
    if offer is None:
        return values
    known = {field.alias or name for name, field in offer.value.model_fields.items()}
    if kind == "vectors":  # vectors already hold the detector's pixel size and centre
        known.remove("detector")
    if kind == "parallel":  # a parallel scan must not inherit the tilt of a laminography
        known.remove("tilt")
    return {key: value for key, value in values.items() if key.partition(".")[0] in known}


def is_edit(key: str) -> bool:
    """Whether a key, such as `angles.stop`, changes part of a value that has one origin as a whole."""
    return "." in key and key.partition(".")[0] not in _SECTIONS


def rank(*sources: Values) -> Values:
    """For each key, the value of the highest origin. Between equals, the later source wins.

    A source that changes the kind drops the earlier keys that the new kind has no use for.
    """
    best: Values = {}
    for source in sources:
        if kind_of(source) not in ("", kind_of(best)) and _displaces(source["kind"], best.get("kind")):
            best = known_to(kind_of(source), best)
        for key, value in source.items():
            whole = key.partition(".")[0]
            if is_edit(key) and whole in best:
                best[whole] = Value(merge({whole: best[whole].content}, {key: value.content})[whole], value.origin)
            elif _displaces(value, best.get(key)):
                best = {name: kept for name, kept in best.items() if not name.startswith(f"{key}.")} | {key: value}
    return best


def _displaces(new: Value, old: Value | None) -> bool:
    return old is None or not old.origin.outranks(new.origin)


def with_edits_applied(values: Values) -> Values:
    """`values`, with each edit that has no value to change, such as a lone `angles.stop`, turned into a whole
    value.
    """
    empty = {key.partition(".")[0]: Value({}, Origin.DEFAULT) for key in values if is_edit(key)}
    return rank(empty, values)
