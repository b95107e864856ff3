"""The plate solver's work on spectra, with one frequency in each lane. `LayerEngine` says what each does.

A complex vector is a pair of vectors. In `work`, its real parts come before its imaginary ones.
"""

from typing import Any

from lfbp_core.support.arrays import Float32

from ._jit import aligned, inline, kernel
from ._simd import LANES, Vector, load, splat, store, unzipped, zipped

PAIR = 2 * LANES
_AT_ONCE = 4  # views; their sums do not wait for each other, and they share each layer's load
_Complex = tuple[Vector, Vector]


@inline
def _read(spectrum: Float32, at: int) -> _Complex:
    return unzipped(load(spectrum, at), load(spectrum, at + LANES))


@inline
def _write(spectrum: Float32, at: int, value: _Complex) -> None:
    _put(spectrum, at, zipped(value[0], value[1]))


@inline
def _get(work: Float32, at: int) -> _Complex:
    return load(work, at), load(work, at + LANES)


@inline
def _put(work: Float32, at: int, value: _Complex) -> None:
    store(work, at, value[0])
    store(work, at + LANES, value[1])


@inline
def _plus(a: _Complex, b: _Complex) -> _Complex:
    return a[0] + b[0], a[1] + b[1]


@inline
def _times(a: _Complex, b: _Complex) -> _Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _times_conjugate(a: _Complex, b: _Complex) -> _Complex:
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inline
def _plus_times(total: _Complex, a: _Complex, b: _Complex) -> _Complex:
    return total[0] + a[0] * b[0] - a[1] * b[1], total[1] + a[0] * b[1] + a[1] * b[0]


@inline
def _plus_times_conjugate(total: _Complex, a: _Complex, b: _Complex) -> _Complex:
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[1] * b[0] - a[0] * b[1]


@inline
def _phase(shifts: Any, which: int, view: int, row: int, at: int) -> _Complex:
    of_row = splat(shifts.of_rows[which, view, 2 * row]), splat(shifts.of_rows[which, view, 2 * row + 1])
    return _times(_read(shifts.of_columns[which, view], at), of_row)


@inline
def _first_factor(shifts: Any, view: int, row: int, at: int) -> _Complex:
    down, across, form = shifts.down[row], load(shifts.across, at // 2), shifts.squares[view]
    square = form[0] * down * down + across * (form[1] * down + across * form[2])
    response = 1 / (1 + square * (shifts.low_pass[0] + square * square * shifts.low_pass[1]))
    real, imaginary = _phase(shifts, 0, view, row, at)
    return real * response, imaginary * response


@inline
def _hold(layers: Float32, row: int, held: Float32) -> None:
    """Copy a row of every layer, so that the layers of one vector of frequencies lie side by side."""
    for layer in range(len(layers)):
        for at in range(0, layers.shape[2], PAIR):
            _put(held, at * len(layers) + layer * PAIR, _read(layers[layer, row], at))


@inline
def _release(held: Float32, row: int, layers: Float32) -> None:
    for layer in range(len(layers)):
        for at in range(0, layers.shape[2], PAIR):
            _write(layers[layer, row], at, _get(held, at * len(layers) + layer * PAIR))


@kernel
def project(layers: Float32, top: int, start: int, shifts: Any, views: Float32) -> None:
    count, height, width = layers.shape
    held = aligned(count * width)
    last = len(views) - 1
    for row in range(top, top + height):
        _hold(layers, row - top, held)
        for a in range(0, len(views), _AT_ONCE):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            for at in range(0, width, PAIR):
                turn_a, turn_b = _phase(shifts, 1, start + a, row, at), _phase(shifts, 1, start + b, row, at)
                turn_c, turn_d = _phase(shifts, 1, start + c, row, at), _phase(shifts, 1, start + d, row, at)
                sum_a = sum_b = sum_c = sum_d = _get(held, at * count + (count - 1) * PAIR)
                for layer in range(count - 2, -1, -1):  # Horner's rule
                    value = _get(held, at * count + layer * PAIR)
                    sum_a, sum_b = _plus_times(value, sum_a, turn_a), _plus_times(value, sum_b, turn_b)
                    sum_c, sum_d = _plus_times(value, sum_c, turn_c), _plus_times(value, sum_d, turn_d)
                _write(views[a, row], at, _times(sum_a, _first_factor(shifts, start + a, row, at)))
                _write(views[b, row], at, _times(sum_b, _first_factor(shifts, start + b, row, at)))
                _write(views[c, row], at, _times(sum_c, _first_factor(shifts, start + c, row, at)))
                _write(views[d, row], at, _times(sum_d, _first_factor(shifts, start + d, row, at)))


@inline
def _term(views: Float32, view: int, start: int, shifts: Any, row: int, at: int) -> tuple[_Complex, _Complex]:
    """What a view adds to the first layer, and its phase from one layer to the next. Past the last view, zeros."""
    if view >= len(views):
        nothing = splat(0), splat(0)
        return nothing, nothing
    term = _times_conjugate(_read(views[view, row], at), _first_factor(shifts, start + view, row, at))
    return term, _phase(shifts, 1, start + view, row, at)


@kernel
def backproject(views: Float32, top: int, start: int, shifts: Any, layers: Float32) -> None:
    count, height, width = layers.shape
    held = aligned(count * width)
    for row in range(top, top + height):
        _hold(layers, row - top, held)
        for view in range(0, len(views), _AT_ONCE):
            for at in range(0, width, PAIR):
                a, turn_a = _term(views, view, start, shifts, row, at)
                b, turn_b = _term(views, view + 1, start, shifts, row, at)
                c, turn_c = _term(views, view + 2, start, shifts, row, at)
                d, turn_d = _term(views, view + 3, start, shifts, row, at)
                for layer in range(count):
                    place = at * count + layer * PAIR
                    _put(held, place, _plus(_get(held, place), _plus(_plus(a, b), _plus(c, d))))
                    a, b = _times_conjugate(a, turn_a), _times_conjugate(b, turn_b)
                    c, d = _times_conjugate(c, turn_c), _times_conjugate(d, turn_d)
        _release(held, row - top, layers)


@inline
def _levinson(column: Float32, diagonal: Vector, solution: Float32, predictor: Float32) -> None:
    """The solution replaces the right side."""
    nothing = splat(0), splat(0)
    scale = 1 / diagonal  # over the prediction error
    side = _get(solution, 0)
    _put(solution, 0, (side[0] * scale, side[1] * scale))
    _put(predictor, 0, (splat(1), splat(0)))
    for end in range(PAIR, len(predictor), PAIR):
        reflection = excess = nothing
        for at in range(0, end, PAIR):
            entry = _get(column, end - at)
            reflection = _plus(reflection, _times(entry, _get(predictor, at)))
            excess = _plus(excess, _times(entry, _get(solution, at)))
        reflection = 0 - reflection[0] * scale, 0 - reflection[1] * scale
        scale = scale / (1 - reflection[0] * reflection[0] - reflection[1] * reflection[1])
        side = _get(solution, end)
        step = (side[0] - excess[0]) * scale, (side[1] - excess[1]) * scale
        _put(solution, end, nothing)
        _put(predictor, end, nothing)
        for at in range(0, end // 2 + 1, PAIR):
            early, late = _get(predictor, at), _get(predictor, end - at)
            early, late = (
                _plus_times_conjugate(early, reflection, late),
                _plus_times_conjugate(late, reflection, early),
            )
            first, last = _get(solution, at), _get(solution, end - at)
            _put(predictor, at, early)
            _put(predictor, end - at, late)
            _put(solution, at, _plus_times_conjugate(first, step, late))
            _put(solution, end - at, _plus_times_conjugate(last, step, early))


@kernel
def solve(columns: Float32, diagonal: Float32, sides: Float32) -> None:
    count, height, width = sides.shape
    held, entries, predictor = aligned(count * width), aligned(count * width), aligned(count * PAIR)
    for row in range(height):
        _hold(sides, row, held)
        _hold(columns, row, entries)
        for at in range(0, width, PAIR):
            _levinson(entries[at * count :], load(diagonal[row], at // 2), held[at * count :], predictor)
        _release(held, row, sides)
