"""A baked filter as an ONNX graph of standard operators.

onnxruntime's DFT is slow and has no CUDA kernel, so each Fourier transform is two MatMuls: a length N is split
into blocks, the first MatMul transforms across blocks, and the second, with the twiddles folded in, within them.
"""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from lfbp_core.fbp.filters import Padding, padded_sources
from lfbp_core.support.arrays import Array, Float64, ceil_div
from lfbp_train.network.learned_filter import BakedFilter

_OPSET, _IR_VERSION = 17, 8
INLINE_BYTES = 2**30  # protobuf stops at 2 GB, and needs the rest for itself


class _Builder:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, Array] = {}

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node and return its output's name. An input that is not a name becomes a constant."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                array, value = np.asarray(value), f"constant_{len(self.constants)}"
                self.constants[value] = np.asarray(
                    array, np.float32 if array.dtype.kind == "f" else np.int64, order="C"
                )
            names.append(value)
        output = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def of_view(self, table: Array) -> Any:
        return self("Gather", table, "view_index", axis=0) if len(table) > 1 else table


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
        self.block = block = min((size for size in range(1, padded + 1) if padded % size == 0), key=cost)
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
            self.sources, self.analysis = unique.ravel(), across @ np.eye(len(unique))[which.ravel()]

    def spread(self, add: _Builder, lines: str) -> str:
        """The first half of the forward transform."""
        spare = self.analysis.shape[1] * self.block - self.count
        if len(self.sources) > self.count:
            lines = add("Gather", lines, self.sources, axis=1)
        elif spare:
            lines = add("Pad", lines, [0, 0, 0, 0, spare, 0])
        stacked = add("MatMul", self.analysis, add("Reshape", lines, [0, self.analysis.shape[1], -1]))
        return add("Reshape", stacked, [0, self.groups, 2 * self.block, -1])

    def collect(self, add: _Builder, groups: str) -> str:
        """The second half of the inverse transform, cropped to `count`."""
        stacked = add("MatMul", self.synthesis, add("Reshape", groups, [0, 2 * self.groups, -1]))
        lines = add("Reshape", stacked, [0, self.filled * self.block, -1])
        return add("Slice", lines, [0], [self.count], [1]) if self.count % self.block else lines

    def forward(self, add: _Builder, lines: str) -> str:
        return add("MatMul", self.within, self.spread(add, lines))

    def inverse(self, add: _Builder, spectrum: str) -> str:
        return self.collect(add, add("MatMul", self.within.transpose(0, 2, 1), spectrum))


def _filter_rows(add: _Builder, views: str, baked: BakedFilter) -> str:
    (rows, columns), padded = baked.view_shape, baked.padded[1]
    shared = len(baked.response) == 1
    along = _Transform(columns, padded, baked.padding, folded=shared)
    gains = baked.response[:, 0, np.tile(np.minimum(along.frequencies, padded - along.frequencies), 2)]
    lines = add("Transpose", add("Reshape", views, [1, -1, columns]), perm=[0, 2, 1])
    if shared:  # then the middle of both transforms and the filter are one matrix
        middle = along.within.transpose(0, 2, 1) @ (gains[0, :, :, None] * along.within)
        lines = along.collect(add, add("MatMul", middle, along.spread(add, lines)))
    else:
        size = gains[0].size
        own = add("Transpose", add.of_view(gains.reshape(-1, size)), perm=[1, 0])
        spectrum = add("Reshape", along.forward(add, lines), [size, -1, rows])
        spectrum = add("Mul", spectrum, add("Reshape", own, [size, -1, 1]))
        lines = along.inverse(add, add("Reshape", spectrum, [1, along.groups, 2 * along.block, -1]))
    return add("Reshape", add("Transpose", lines, perm=[0, 2, 1]), [-1, rows, columns])


def _filter_planes(add: _Builder, views: str, baked: BakedFilter) -> str:
    """Both transforms are real, so each pair of frequencies has four parts: (cos or sin) x (cos or sin)."""
    down, along = (_Transform(*sizes, baked.padding) for sizes in zip(baked.view_shape, baked.padded, strict=True))
    height, width = baked.padded
    size = down.groups * 2 * down.block
    spectrum = add("Reshape", down.forward(add, views), [0, size, -1])
    spectrum = along.forward(add, add("Transpose", spectrum, perm=[0, 2, 1]))
    spectrum = add("Reshape", spectrum, [0, along.groups, 2, -1])

    row, column = np.tile(down.frequencies, 2).ravel(), along.frequencies.reshape(-1, 1)
    row, column = np.where(2 * column > width, -row % height, row), np.minimum(column, width - column)
    responses = baked.response.reshape(len(baked.response), -1)
    plus, minus = (
        np.take(responses, (sign * row % height * (width // 2 + 1) + column).reshape(along.groups, 1, -1), axis=1)
        for sign in (1, -1)
    )
    if np.array_equal(plus, minus):
        spectrum = add("Mul", spectrum, add.of_view(plus))
    else:  # an oblique filter also mixes each part with its opposite
        parts = add("Reshape", spectrum, [0, along.groups, 2, along.block * down.groups, 2, down.block])
        opposite = add("Gather", add("Gather", parts, [1, 0], axis=2), [1, 0], axis=4)
        opposite = add("Mul", opposite, np.array([[-1.0, 1.0], [1.0, -1.0]]).reshape(2, 1, 2, 1))
        opposite = add("Mul", add("Reshape", opposite, [0, along.groups, 2, -1]), add.of_view((plus - minus) / 2))
        spectrum = add("Add", add("Mul", spectrum, add.of_view((plus + minus) / 2)), opposite)

    lines = along.inverse(add, add("Reshape", spectrum, [0, along.groups, 2 * along.block, size]))
    spectrum = add("Reshape", add("Transpose", lines, perm=[0, 2, 1]), [0, down.groups, 2 * down.block, -1])
    return down.inverse(add, spectrum)


def _initialisers(constants: dict[str, Array], data_file: Path) -> list[TensorProto]:
    if sum(array.nbytes for array in constants.values()) <= INLINE_BYTES:
        return [numpy_helper.from_array(array, name) for name, array in constants.items()]
    tensors = []
    with data_file.open("wb") as file:
        for name, array in constants.items():
            if array.dtype != np.float32:  # shapes must be readable without the data file
                tensors.append(numpy_helper.from_array(array, name))
                continue
            offset = file.seek(-file.tell() % 2**16, 1)  # Windows maps files only at such offsets
            file.write(array.data)
            tensor = TensorProto(name=name, dims=array.shape, data_type=TensorProto.FLOAT)
            tensor.data_location = TensorProto.EXTERNAL
            for key, value in {"location": data_file.name, "offset": offset, "length": array.nbytes}.items():
                tensor.external_data.add(key=key, value=str(value))
            tensors.append(tensor)
    return tensors


def write_graph(baked: BakedFilter, path: Path) -> None:
    add = _Builder()
    if np.ptp(baked.scales, axis=0).max() <= 1e-6 * baked.scales.max():
        factors = [baked.weights * baked.scales[:1]]
    elif len(baked.weights) > 1 or baked.weights.shape[1] == 1:
        factors = [baked.weights * baked.scales]
    else:
        factors = [baked.weights, baked.scales]
    views = "projections"
    for factor in factors:
        views = add("Mul", views, add.of_view(factor))
    (_filter_planes if baked.padded[0] > 1 else _filter_rows)(add, views, baked)
    add.nodes[-1].output[0] = "filtered"

    shape: list[str | int] = ["n", *baked.view_shape]
    inputs = [
        helper.make_tensor_value_info("projections", TensorProto.FLOAT, shape),
        helper.make_tensor_value_info("view_index", TensorProto.INT64, ["n"]),
    ]
    outputs = [helper.make_tensor_value_info("filtered", TensorProto.FLOAT, shape)]
    graph = helper.make_graph(
        add.nodes, "lfbp", inputs, outputs, _initialisers(add.constants, path.with_suffix(".data"))
    )
    opsets = [helper.make_opsetid("", _OPSET)]
    model = helper.make_model(graph, producer_name="lfbp", opset_imports=opsets, ir_version=_IR_VERSION)
    path.write_bytes(model.SerializeToString())
