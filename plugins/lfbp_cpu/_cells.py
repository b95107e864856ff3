"""Vector primitives that move a cell of four floats for each lane, without a gather or a scatter."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ._simd import F32, I32, LANES, address, floats, lower, primitive, shuffle

CELL = ir.VectorType(F32, 4)
_FOUR_VECTORS = types.UniTuple(floats, 4)
# Neighbouring lanes often share a cell, and would wait for each other's stores.
LANES_APART = [part + row for row in range(4) for part in range(0, LANES, 4)]


def transpose_fours(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose the 4 x 4 block in each 128-bit part of four vectors."""

    def mix(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
        lanes = [part + pick % 4 + LANES * (pick // 4) for part in range(0, LANES, 4) for pick in pattern]
        return shuffle(builder, first, second, lanes)

    pairs = [[mix(rows[at], rows[at + 1], picks) for at in (0, 2)] for picks in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [mix(first, second, picks) for first, second in pairs for picks in ((0, 1, 4, 5), (2, 3, 6, 7))]


def _to_vectors(builder: Any, addresses: list[Any]) -> list[Any]:
    cells, rows = [builder.load(each, align=4) for each in addresses], []
    for row in (cells[lane::4] for lane in range(4)):
        while len(row) > 1:
            joined = list(range(2 * row[0].type.count))
            row = [shuffle(builder, row[n], row[n + 1], joined) for n in range(0, len(row), 2)]
        rows.append(row[0])
    return transpose_fours(builder, rows)


def _to_cells(builder: Any, vectors: list[Any]) -> list[Any]:
    rows = transpose_fours(builder, vectors)
    return [
        shuffle(builder, rows[lane % 4], rows[lane % 4], [lane // 4 * 4 + entry for entry in range(4)])
        for lane in range(LANES)
    ]


def _listed(builder: Any, data: Any, places: Any, at: Any, shift: Any) -> list[Any]:
    # From memory, which is much cheaper than extracting them from a register.
    data, first, wide, addresses = builder.gep(data, [shift]), builder.gep(places, [at]), ir.IntType(64), []
    for lane in range(0, LANES, 2):
        two = builder.load(address(builder, first, I32(lane), wide), align=4)
        for place in (builder.zext(builder.trunc(two, I32), wide), builder.lshr(two, wide(32))):
            addresses.append(address(builder, data, place, CELL))
    return addresses


def _in_a_row(builder: Any, data: Any, at: Any) -> list[Any]:
    return [address(builder, builder.gep(data, [at]), I32(4 * lane), CELL) for lane in range(LANES)]


@primitive
def pick_cells(_: Any, array: Any, places: Any, at: Any, shift: Any) -> Any:
    """For each lane, the four floats from `array.flat[shift + places[at + lane]]` on, as four vectors."""
    return lower(
        _FOUR_VECTORS,
        (array, places, types.intp, types.intp),
        lambda builder, *where: _to_vectors(builder, _listed(builder, *where)),
    )


@primitive
def add_to_cells(_: Any, array: Any, places: Any, at: Any, shift: Any, values: Any) -> Any:
    """The transpose of `pick_cells`. Lanes may share a place. With two `values`, a cell is two floats."""

    def build(builder: Any, data: Any, indices: Any, first: Any, offset: Any, vectors: Any) -> None:
        parts = cgutils.unpack_tuple(builder, vectors)
        cells, targets = _to_cells(builder, (parts * 2)[:4]), _listed(builder, data, indices, first, offset)
        for lane in LANES_APART:
            cell = shuffle(builder, cells[lane], cells[lane], list(range(len(parts))))
            target = builder.bitcast(targets[lane], cell.type.as_pointer())
            builder.store(builder.fadd(builder.load(target, align=4), cell), target, align=4)

    return lower(types.void, (array, places, types.intp, types.intp, values), build)


@primitive
def load_cells(_: Any, array: Any, at: Any) -> Any:
    """`LANES` cells in a row, as four vectors."""
    return lower(
        _FOUR_VECTORS, (array, types.intp), lambda builder, *where: _to_vectors(builder, _in_a_row(builder, *where))
    )


@primitive
def store_cells(_: Any, array: Any, at: Any, values: Any) -> Any:
    def build(builder: Any, data: Any, first: Any, vectors: Any) -> None:
        cells = _to_cells(builder, cgutils.unpack_tuple(builder, vectors))
        for cell, target in zip(cells, _in_a_row(builder, data, first), strict=True):
            builder.store(cell, target, align=4)

    return lower(types.void, (array, types.intp, values), build)
