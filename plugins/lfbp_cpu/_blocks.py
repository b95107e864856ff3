"""Vector primitives that move a block for each lane: the four pixels around its shadow, in four views.

Of a block's 16 floats, the top row's 8 lie together in memory, as do the bottom row's 8.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ._cells import CELL, LANES_APART, transpose_fours
from ._simd import F32, I32, address, lower, primitive, shuffle

_HALF_BLOCK, _BLOCK = (ir.VectorType(F32, count) for count in (8, 16))


def _place(builder: Any, places: Any, at: Any, lane: int) -> Any:
    # From memory, which is much cheaper than extracting it from a register.
    return builder.load(builder.gep(builder.gep(places, [at]), [I32(lane)]))


def _add_to(builder: Any, target: Any, value: Any) -> None:
    builder.store(builder.fadd(builder.load(target, align=4), value, flags=["contract"]), target, align=4)


def _part(builder: Any, vector: Any, start: int, count: int) -> Any:
    return shuffle(builder, vector, vector, list(range(start, start + count)))


def _blocks(builder: Any, data: Any, offset: Any, stride: Any, places: Any, at: Any, weights: Any) -> Any:
    """For each lane: its number, the addresses of its block's halves, and its weights spread over a block."""
    rows = transpose_fours(builder, cgutils.unpack_tuple(builder, weights))
    top = builder.gep(data, [offset])
    starts = (top, builder.gep(top, [stride]))
    for lane in LANES_APART:
        place, row = _place(builder, places, at, lane), rows[lane % 4]
        spread = shuffle(builder, row, row, [lane - lane % 4 + entry // 4 for entry in range(16)])
        yield lane, [address(builder, start, place, _HALF_BLOCK) for start in starts], spread


@primitive
def read_corner_blocks(
    _: Any, sums: Any, pixels: Any, offset: Any, stride: Any, places: Any, at: Any, weights: Any
) -> Any:
    """Add each lane's block of `pixels`, times its corner `weights`, to block `at + lane` of `sums`.

    A block starts at `offset + places[at + lane]`, and its bottom row `stride` later.
    """

    def build(builder: Any, totals: Any, *arguments: Any) -> None:
        first = builder.gep(totals, [builder.mul(arguments[4], arguments[4].type(16))])
        for lane, halves, spread in _blocks(builder, *arguments):
            top, bottom = (builder.load(half, align=4) for half in halves)
            weighted = builder.fmul(shuffle(builder, top, bottom, list(range(16))), spread, flags=["contract"])
            _add_to(builder, address(builder, first, I32(16 * lane), _BLOCK), weighted)

    return lower(types.void, (sums, pixels, types.intp, types.intp, places, types.intp, weights), build)


@primitive
def write_corner_blocks(
    _: Any, values: Any, turn: Any, pixels: Any, stride: Any, places: Any, at: Any, weights: Any
) -> Any:
    """The transpose of `read_corner_blocks`, from four `values` a lane, first rotated by `turn` places."""

    def build(builder: Any, sources: Any, shift: Any, data: Any, *arguments: Any) -> None:
        first = builder.gep(sources, [builder.mul(arguments[2], shift.type(4))])
        after = builder.append_basic_block()
        choice = builder.switch(shift, after)
        for step in range(4):  # a shuffle is cheap only if its pattern is a constant
            case = builder.append_basic_block()
            choice.add_case(shift.type(step), case)
            builder.position_at_end(case)
            for lane, halves, spread in _blocks(builder, data, I32(0), *arguments):
                four = builder.load(address(builder, first, I32(4 * lane), CELL), align=4)
                value = shuffle(builder, four, four, [(entry - step) % 4 for entry in range(8)])
                for start, half in zip((0, 8), halves, strict=True):
                    _add_to(
                        builder,
                        half,
                        builder.fmul(value, _part(builder, spread, start, 8), flags=["contract"]),
                    )
            builder.branch(after)
        builder.position_at_end(after)

    return lower(types.void, (values, types.intp, pixels, types.intp, places, types.intp, weights), build)
