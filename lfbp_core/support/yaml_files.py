"""YAML within stated limits, and without YAML 1.1's surprises (octal, base 60, `1e-4` as text)."""

import copy
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.limits import MAX_DEPTH, MAX_VALUES, check_nesting
from lfbp_core.support.text import read_text

_REMEMBERED_LETTERS = 2**20
_ALIAS_GROWTH, _ALIAS_LETTERS = 20, 20_000  # a short file may also grow by that many letters
_TAG = "tag:yaml.org,2002:"
_FLOAT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$|[-+]?\.(inf|nan)$", re.IGNORECASE)


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            name = str(key.value).lower()
            if name in seen:
                raise yaml.MarkedYAMLError(problem=f"'{name}' is given twice", problem_mark=key.start_mark)
            seen.add(name)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_str(self, data: str) -> yaml.ScalarNode:
        """Text that `read_text` would tidy, such as a name with a no-break space, is written with escapes."""
        return self.represent_scalar(
            _TAG + "str", data, None if data.isprintable() and "\u2212" not in data else '"'
        )

    def write_double_quoted(self, text: str, split: bool = True) -> None:
        self.allow_unicode = False
        super().write_double_quoted(text, split)
        self.allow_unicode = True


for _name, _pattern in {
    "null": re.compile(r"(~|null|)$", re.IGNORECASE),
    "bool": re.compile(r"(true|false)$", re.IGNORECASE),
    "int": re.compile(r"[-+]?\d+$"),
    "float": _FLOAT,
    "merge": re.compile(r"<<$"),
}.items():
    _Loader.yaml_implicit_resolvers.setdefault(None, []).append((_TAG + _name, _pattern))
    _Dumper.add_implicit_resolver(_TAG + _name, _pattern, None)  # so it quotes text that would be read as such
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))
_Dumper.add_representer(str, _Dumper.represent_str)


def _check_size(text: str, source: str) -> None:
    """Count values and their letters as if aliases were expanded, which is what validation will do."""
    most = _ALIAS_LETTERS + _ALIAS_GROWTH * len(text)
    letters = 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    # The quick parser refuses the escapes that stand for the bytes of a file name which is not UTF-8.
    events = yaml.parse(
        re.sub(r"(?<=\\u)[dD][cC]", "00", text), Loader=getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    )
    for count, event in enumerate(events):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, letters))
            sizes[event.anchor] = most  # an alias to an open collection never ends
            letters += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, start = opened.pop()
            sizes[anchor] = letters - start
        elif isinstance(event, yaml.ScalarEvent):
            sizes[event.anchor] = len(event.value) + 1
            letters += sizes[event.anchor]
        elif isinstance(event, yaml.AliasEvent):
            letters += sizes.get(event.anchor, 1)
        if len(opened) > MAX_DEPTH or count > MAX_VALUES or letters > most:
            raise LfbpError(
                f"{source} is past the limits for YAML: {MAX_DEPTH} levels of nesting, {MAX_VALUES} values, and "
                f"aliases that make it {_ALIAS_GROWTH} times as long."
            )


def parse_yaml(text: str, source: str) -> Any:
    """The latest texts are remembered, since a geometry file is read often and its angles are slow to parse."""
    return copy.deepcopy(_remembered(text, source)) if len(text) < _REMEMBERED_LETTERS else _parse(text, source)


def _parse(text: str, source: str) -> Any:
    try:
        _check_size(text, source)
        content = yaml.load(text, Loader=_Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = "\t" in "".join(text.split("\n")[line : line + 1])
        hint = " Use spaces, not tabs." if tabbed else ""
        raise LfbpError(f"{source}, line {line + 1}: not valid YAML: {error.problem}.{hint}") from error
    except (yaml.YAMLError, ValueError) as error:
        raise LfbpError(f"{source} is not valid YAML: {error}") from error
    check_nesting(content, source)  # aliases can nest more deeply than the text does
    return content


_remembered = lru_cache(maxsize=8)(_parse)


def read_yaml(path: Path) -> dict[str, Any]:
    content = parse_yaml(read_text(path), str(path))
    if not isinstance(content, dict):
        raise LfbpError(f"{path} should hold 'key: value' lines, but it does not.")
    return lower_keys(content)


def lower_keys(mapping: dict[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in mapping.items()}


def dump_yaml(content: Any, *, one_per_line: bool = False) -> str:
    """one_per_line: for the outermost keys, which otherwise share a line if all their values are scalars."""
    if one_per_line and not any(isinstance(value, dict | list) for value in content.values()):
        return yaml.dump(content, Dumper=_Dumper, sort_keys=False, default_flow_style=False, allow_unicode=True)
    return yaml.dump(content, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True)


def abridged(content: Any) -> Any:
    """`content` with long lists cut short, for reading."""
    if isinstance(content, dict):
        return {key: abridged(value) for key, value in content.items()}
    if isinstance(content, list) and len(content) > 12:
        return [*content[:3], f"... {len(content)} in all ...", content[-1]]
    return content
