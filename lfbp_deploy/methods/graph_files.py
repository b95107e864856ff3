"""Finds the side files that a graph names, before onnxruntime opens them. The runtime has no `onnx` to ask."""

import mmap
from collections.abc import Collection, Iterator
from pathlib import Path

from lfbp_core import LfbpError

# From onnx.proto: every field through which a tensor can be reached, by message and field number.
_CHILDREN = {
    "model": {7: "graph", 20: "training", 25: "function"},
    "training": {1: "graph", 2: "graph"},
    "function": {7: "node", 11: "attribute"},
    "graph": {1: "node", 5: "tensor", 15: "sparse"},
    "node": {5: "attribute"},
    "attribute": {5: "tensor", 6: "graph", 10: "tensor", 11: "graph", 22: "sparse", 23: "sparse"},
    "sparse": {1: "tensor", 2: "tensor"},
    "tensor": {13: "entry"},
}
_VARINT = 0
_SIZED = 2
_FIXED_WIDTHS = {1: 8, 5: 4}


def _varint(data: mmap.mmap, at: int) -> tuple[int, int]:
    length = next(count for count in range(1, 11) if data[at + count - 1] < 0x80 or count == 10)
    return sum((data[at + place] & 0x7F) << 7 * place for place in range(length)), at + length


def _sized_fields(data: mmap.mmap, span: slice) -> Iterator[tuple[int, slice]]:
    at = span.start
    while at < span.stop:
        tag, at = _varint(data, at)
        if tag & 7 in (_VARINT, _SIZED):
            value, at = _varint(data, at)
            if tag & 7 == _SIZED:
                yield (tag & 0xFFFFFFFF) >> 3, slice(at, at + value)
                at += value
        else:
            at += _FIXED_WIDTHS[tag & 7]


def _locations(data: mmap.mmap, span: slice, message: str) -> Iterator[str]:
    for number, part in _sized_fields(data, span):
        child = _CHILDREN[message].get(number)
        if child == "entry":
            entry = {field: data[text] for field, text in _sized_fields(data, part)}
            if entry.get(1) == b"location":
                yield entry.get(2, b"").decode(errors="replace")
        elif child:
            yield from _locations(data, part, child)


def check_side_files(graph: Path, allowed: Collection[str]) -> None:
    try:
        with graph.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            named = set(_locations(data, slice(0, len(data)), "model"))
    except (ValueError, LookupError, RecursionError) as error:
        raise LfbpError(f"{graph} is not an ONNX graph.") from error
    if strays := named - set(allowed):
        raise LfbpError(f"{graph} is refused: it reads '{min(strays)}', which is not one of the model's files.")
