"""A vector type for numba, so that kernels read as ordinary arithmetic on `LANES` values at once.

Nothing here checks bounds. numba's cache does not notice edits to this file: clear `__pycache__` after one.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ._jit import inline

Vector = Any  # LANES float32 or int32 values; exists only inside compiled code


def _instruction_set() -> str:
    """Follow numba's own target, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can change."""
    features = config.CPU_FEATURES
    if features is None:
        features = binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
    return next((name for name in ("avx512f", "avx2") if f"+{name}" in features.split(",")), "plain")


INSTRUCTION_SET = _instruction_set()
LANES = 16 if INSTRUCTION_SET == "avx512f" else 8
WINDOW = 2 * LANES

F32, I32 = ir.FloatType(), ir.IntType(32)
FLOATS, _INTS = ir.VectorType(F32, LANES), ir.VectorType(I32, LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, llvm: Any) -> None:
        self.element, self.llvm = element, llvm
        super().__init__(f"{element}x{LANES}")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


floats, ints = _VectorType(types.float32, FLOATS), _VectorType(types.int32, _INTS)


def primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


def lower(result: Any, arguments: tuple[Any, ...], build: Callable[..., Any]) -> Any:
    """An intrinsic's signature and code. `build` gets the builder, then arrays as pointers to their data."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        built = build(builder, *unpacked)
        if isinstance(result, types.UniTuple):
            return context.make_tuple(builder, result, built)
        return context.get_dummy_value() if result is types.void else built

    return result(*arguments), generate


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(I32, len(lanes)), lanes))


def _spread(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, I32(0))
    return shuffle(builder, single, single, [0] * LANES)


def address(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(FLOATS, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _define_operator(symbol: Any, on_floats: str, on_ints: str) -> None:
    @primitive
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, _VectorType) else right

        def build(builder: Any, first: Any, second: Any) -> Any:
            method, flags = (on_floats, ["contract"]) if vector == floats else (on_ints, [])
            return getattr(builder, method)(_spread(builder, first), _spread(builder, second), flags=flags)

        operands = tuple(side if isinstance(side, _VectorType) else vector.element for side in (left, right))
        return lower(vector, operands, build)

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures literally
        if isinstance(left, _VectorType) or isinstance(right, _VectorType):
            return lambda left, right: apply(left, right)
        return None

    overload(symbol)(choose)


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.iadd, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")


@primitive
def splat(_: Any, value: Any) -> Any:
    return lower(floats, (types.float32,), _spread)


@primitive
def lane_numbers(_: Any) -> Any:
    return lower(floats, (), lambda builder: ir.Constant(FLOATS, [float(lane) for lane in range(LANES)]))


@primitive
def load(_: Any, array: Any, offset: Any) -> Any:
    """`LANES` floats from a contiguous array, at a flat offset."""
    return lower(
        floats,
        (array, types.intp),
        lambda builder, data, at: builder.load(address(builder, data, at, FLOATS), align=4),
    )


@primitive
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    return lower(
        types.void,
        (array, types.intp, vector),
        lambda builder, data, at, value: builder.store(value, address(builder, data, at, value.type), align=4),
    )


@primitive
def truncate(_: Any, vector: Any) -> Any:
    return lower(ints, (floats,), lambda builder, value: builder.fptosi(value, _INTS))


@primitive
def to_floats(_: Any, vector: Any) -> Any:
    return lower(floats, (ints,), lambda builder, value: builder.sitofp(value, FLOATS))


def _extreme(comparison: str) -> Callable[..., Any]:
    """Each lane of a vector, or else the bound: a vector or a number. NaN gives the bound."""

    def build(builder: Any, value: Any, bound: Any) -> Any:
        bound = _spread(builder, bound)
        return builder.select(builder.fcmp_ordered(comparison, value, bound), value, bound)

    return primitive(
        lambda _, vector, bound: lower(floats, (floats, floats if bound == floats else types.float32), build)
    )


at_least, at_most = _extreme(">"), _extreme("<")


@inline
def clamp(vector: Vector, limit: float) -> Vector:
    """Each lane brought within 0 and `limit`. NaN becomes 0, so the result is always a safe index."""
    return at_most(at_least(vector, 0), limit)


@primitive
def inverse_depth(_: Any, vector: Any) -> Any:
    """1 / depth, or 0 for a point at or behind the source."""

    def build(builder: Any, depth: Any) -> Any:
        ahead = builder.fcmp_ordered(">", depth, _spread(builder, F32(1e-6)))
        return builder.select(ahead, builder.fdiv(_spread(builder, F32(1)), depth), _spread(builder, F32(0)))

    return lower(floats, (floats,), build)


def _pick_by_lane(builder: Any, indices: Any, pick: Callable[[Any], Any]) -> Any:
    result = ir.Constant(FLOATS, None)
    for lane in map(I32, range(LANES)):
        result = builder.insert_element(result, pick(builder.extract_element(indices, lane)), lane)
    return result


@primitive
def lookup(_: Any, low: Any, high: Any, indices: Any) -> Any:
    """Entries of a table of `WINDOW` floats that is held in two vectors. No memory is read."""

    def build(builder: Any, first: Any, second: Any, places: Any) -> Any:
        if INSTRUCTION_SET == "avx512f":
            return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", first, places, second)
        if INSTRUCTION_SET == "avx2":
            halves = [_call(builder, "llvm.x86.avx2.permps", half, places) for half in (first, second)]
            return builder.select(builder.icmp_signed("<", places, _spread(builder, I32(LANES))), *halves)
        table = cgutils.alloca_once(builder, F32, size=WINDOW)
        for start, half in ((0, first), (LANES, second)):
            builder.store(half, address(builder, table, I32(start), FLOATS), align=4)
        safe = builder.and_(places, _spread(builder, I32(WINDOW - 1)))
        return _pick_by_lane(builder, safe, lambda place: builder.load(builder.gep(table, [place])))

    return lower(floats, (floats, floats, ints), build)


@primitive
def gather(_: Any, array: Any, offset: Any, indices: Any) -> Any:
    """`array.flat[offset + indices]`, one lane at a time."""

    def build(builder: Any, data: Any, at: Any, places: Any) -> Any:
        start = builder.gep(data, [at])
        return _pick_by_lane(builder, places, lambda place: builder.load(builder.gep(start, [place])))

    return lower(floats, (array, types.intp, ints), build)


@primitive
def floor(_: Any, vector: Any) -> Any:
    return lower(floats, (floats,), lambda builder, value: _call(builder, f"llvm.floor.v{LANES}f32", value))


_ZIPS = [[start + lane // 2 + lane % 2 * LANES for lane in range(LANES)] for start in (0, LANES // 2)]
_UNZIPS = [list(range(start, 2 * LANES, 2)) for start in (0, 1)]


def _shuffling(patterns: list[list[int]]) -> Callable[..., Any]:
    @primitive
    def shuffled(_: Any, first: Any, second: Any) -> Any:
        def build(builder: Any, one: Any, other: Any) -> Any:
            return [shuffle(builder, one, other, lanes) for lanes in patterns]

        return lower(types.UniTuple(floats, 2), (floats, floats), build)

    return shuffled


zipped = _shuffling(_ZIPS)  # two vectors, which hold the values of the two that are given in turns
unzipped = _shuffling(_UNZIPS)


@primitive
def transpose_block(_: Any, source: Any, at: Any, stride: Any, target: Any, to: Any, step: Any) -> Any:
    """Copy `LANES` vectors, `stride` floats apart, with rows and columns swapped, to vectors `step` apart."""

    def build(builder: Any, data: Any, first: Any, apart: Any, result: Any, place: Any, spacing: Any) -> None:
        def row(start: Any, offset: Any, gap: Any, number: int) -> Any:
            return address(builder, start, builder.add(offset, builder.mul(gap, gap.type(number))), FLOATS)

        rows, half = [builder.load(row(data, first, apart, n), align=4) for n in range(LANES)], LANES // 2
        for _ in range(half.bit_length()):  # each round of interleaving moves one bit from the row to the column
            rows = [shuffle(builder, rows[n], rows[n + half], lanes) for n in range(half) for lanes in _ZIPS]
        for number, value in enumerate(rows):
            builder.store(value, row(result, place, spacing, number), align=4)

    return lower(types.void, (source, types.intp, types.intp, target, types.intp, types.intp), build)


@primitive
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for a cache line ahead of its use. This is only a hint, so any offset is safe."""

    def build(builder: Any, data: Any, at: Any) -> None:
        pointer = builder.bitcast(builder.gep(data, [at]), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [pointer.type, I32, I32, I32])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], signature)
        builder.call(hint, [pointer, I32(0), I32(2), I32(1)])

    return lower(types.void, (array, types.intp), build)
