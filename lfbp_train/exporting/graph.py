"""A baked filter as an ONNX graph of standard operators.

onnxruntime's DFT is slow and has no CUDA kernel, so each Fourier transform is two MatMuls: a length N is split
into blocks, the first MatMul transforms across blocks, and the second, with the twiddles folded in, within them.
"""

from pathlib import Path
from typing import Any

import numpy as np
from onnx import TensorProto

from lfbp_core.fbp.filters import Padding, padded_sources
from lfbp_core.support.arrays import Array, Float64, ceil_div
from lfbp_train.exporting.builder import Builder
from lfbp_train.network.learned_filter import BakedFilter


def _of_view(add: Builder, table: Array) -> Any:
    return add("Gather", table, "view_index", axis=0) if len(table) > 1 else table


def _as_real(matrices: Array) -> Float64:
    """Complex (k, m, n) as real (k, 2m, 2n), acting on the real parts followed by the imaginary ones."""
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


class _Transform:
    """The real DFT along axis 1 of (batch, count, lines). The spectrum is (batch, groups, 2 * block, lines)."""

    def __init__(self, count: int, padded: int, padding: Padding, folded: bool = False) -> None:
        # Short blocks make matrices too small to multiply efficiently.
        def cost(block: int) -> float:
            return count / block + (1 if folded else 2) * block + 64 / block

        self.count = count
        block = min((size for size in range(1, padded + 1) if padded % size == 0), key=cost)
        self.block = block
        blocks = padded // block
        self.groups = blocks // 2 + 1
        group = np.arange(self.groups)
        self.frequencies = group[:, None] + blocks * np.arange(block)
        self.within = _as_real(np.exp(-2j * np.pi * self.frequencies[:, :, None] * np.arange(block) / padded))
        across = np.exp(-2j * np.pi * np.outer(group, np.arange(blocks)) / blocks)
        across = np.stack([across.real, across.imag], axis=1).reshape(-1, blocks)

        self.filled = ceil_div(count, block)
        mirrored = np.repeat(np.where((group == 0) | (2 * group == blocks), 1, 2), 2)
        self.synthesis = (across * mirrored[:, None]).T[: self.filled] / padded
        # Padding is mostly repeated blocks, each of which is multiplied only once.
        self.sources = np.arange(count)
        self.analysis = across[:, : self.filled]
        if padding == "edge" and padded > count:
            unique, which = np.unique(
                padded_sources(count, padded).reshape(blocks, block), axis=0, return_inverse=True
            )
            self.sources = unique.ravel()
            self.analysis = across @ np.eye(len(unique))[which.ravel()]

    def spread(self, add: Builder, lines: str) -> str:
        """The first half of the forward transform."""
        spare = self.analysis.shape[1] * self.block - self.count
        if len(self.sources) > self.count:
            lines = add("Gather", lines, self.sources, axis=1)
        elif spare:
            lines = add("Pad", lines, [0, 0, 0, 0, spare, 0])
        stacked = add("MatMul", self.analysis, add("Reshape", lines, [0, self.analysis.shape[1], -1]))
        return add("Reshape", stacked, [0, self.groups, 2 * self.block, -1])

    def collect(self, add: Builder, groups: str) -> str:
        """The second half of the inverse transform, cropped to `count`."""
        stacked = add("MatMul", self.synthesis, add("Reshape", groups, [0, 2 * self.groups, -1]))
        lines = add("Reshape", stacked, [0, self.filled * self.block, -1])
        return add("Slice", lines, [0], [self.count], [1]) if self.count % self.block else lines

    def forward(self, add: Builder, lines: str) -> str:
        return add("MatMul", self.within, self.spread(add, lines))

    def inverse(self, add: Builder, spectrum: str) -> str:
        return self.collect(add, add("MatMul", self.within.transpose(0, 2, 1), spectrum))


def _filter_rows(add: Builder, views: str, baked: BakedFilter) -> str:
    rows, columns = baked.view_shape
    padded = baked.padded[1]
    shared = len(baked.response) == 1
    along = _Transform(columns, padded, baked.padding, folded=shared)
    gains = baked.response[:, 0, np.tile(np.minimum(along.frequencies, padded - along.frequencies), 2)]
    lines = add("Transpose", add("Reshape", views, [1, -1, columns]), perm=[0, 2, 1])
    if shared:  # then the middle of both transforms and the filter are one matrix
        middle = along.within.transpose(0, 2, 1) @ (gains[0, :, :, None] * along.within)
        lines = along.collect(add, add("MatMul", middle, along.spread(add, lines)))
    else:
        size = gains[0].size
        own = add("Transpose", _of_view(add, gains.reshape(-1, size)), perm=[1, 0])
        spectrum = add("Reshape", along.forward(add, lines), [size, -1, rows])
        spectrum = add("Mul", spectrum, add("Reshape", own, [size, -1, 1]))
        lines = along.inverse(add, add("Reshape", spectrum, [1, along.groups, 2 * along.block, -1]))
    return add("Reshape", add("Transpose", lines, perm=[0, 2, 1]), [-1, rows, columns])


def _filter_planes(add: Builder, views: str, baked: BakedFilter) -> str:
    """Both transforms are real, so each pair of frequencies has four parts: (cos or sin) x (cos or sin)."""
    down, along = (_Transform(*sizes, baked.padding) for sizes in zip(baked.view_shape, baked.padded, strict=True))
    height, width = baked.padded
    size = down.groups * 2 * down.block
    spectrum = add("Reshape", down.forward(add, views), [0, size, -1])
    spectrum = along.forward(add, add("Transpose", spectrum, perm=[0, 2, 1]))
    spectrum = add("Reshape", spectrum, [0, along.groups, 2, -1])

    row = np.tile(down.frequencies, 2).ravel()
    column = along.frequencies.reshape(-1, 1)
    row = np.where(2 * column > width, -row % height, row)
    column = np.minimum(column, width - column)
    responses = baked.response.reshape(len(baked.response), -1)
    plus, minus = (
        np.take(responses, (sign * row % height * (width // 2 + 1) + column).reshape(along.groups, 1, -1), axis=1)
        for sign in (1, -1)
    )
    if np.array_equal(plus, minus):
        spectrum = add("Mul", spectrum, _of_view(add, plus))
    else:  # an oblique filter also mixes each part with its opposite
        parts = add("Reshape", spectrum, [0, along.groups, 2, along.block * down.groups, 2, down.block])
        opposite = add("Gather", add("Gather", parts, [1, 0], axis=2), [1, 0], axis=4)
        opposite = add("Mul", opposite, np.array([[-1.0, 1.0], [1.0, -1.0]]).reshape(2, 1, 2, 1))
        opposite = add("Mul", add("Reshape", opposite, [0, along.groups, 2, -1]), _of_view(add, (plus - minus) / 2))
        spectrum = add("Add", add("Mul", spectrum, _of_view(add, (plus + minus) / 2)), opposite)

    lines = along.inverse(add, add("Reshape", spectrum, [0, along.groups, 2 * along.block, size]))
    spectrum = add("Reshape", add("Transpose", lines, perm=[0, 2, 1]), [0, down.groups, 2 * down.block, -1])
    return down.inverse(add, spectrum)


def write_graph(baked: BakedFilter, path: Path) -> None:
    add = Builder()
    if np.ptp(baked.scales, axis=0).max() <= 1e-6 * baked.scales.max():
        factors = [baked.weights * baked.scales[:1]]
    elif len(baked.weights) > 1 or baked.weights.shape[1] == 1:
        factors = [baked.weights * baked.scales]
    else:
        factors = [baked.weights, baked.scales]
    views = "projections"
    for factor in factors:
        views = add("Mul", views, _of_view(add, factor))
    (_filter_planes if baked.padded[0] > 1 else _filter_rows)(add, views, baked)
    port: tuple[int, list[str | int]] = TensorProto.FLOAT, ["n", *baked.view_shape]
    add.write(path, {"projections": port, "view_index": (TensorProto.INT64, ["n"])}, {"filtered": port})
