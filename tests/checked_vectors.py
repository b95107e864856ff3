"""Import this before any kernel, to make the vector loads and stores check their bounds as numba's own can."""

import numba

from lfbp_cpu import _simd

_load, _store, _transpose_block, LANES = _simd.load, _simd.store, _simd.transpose_block, _simd.LANES
_checked = numba.njit(_nrt=False)


@_checked
def _check(array, first, last):
    if first < 0 or last + LANES > array.size:
        raise IndexError("A vector lies outside its array.")


@_checked
def load(array, at):
    _check(array, at, at)
    return _load(array, at)


@_checked
def store(array, at, vector):
    _check(array, at, at)
    _store(array, at, vector)


@_checked
def transpose_block(source, at, stride, target, to, step):
    _check(source, at, at + (LANES - 1) * stride)
    _check(target, to, to + (LANES - 1) * step)
    _transpose_block(source, at, stride, target, to, step)


_simd.load, _simd.store, _simd.transpose_block = load, store, transpose_block
