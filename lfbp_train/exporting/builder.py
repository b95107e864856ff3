"""Builds an ONNX graph of standard operators, node by node."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from lfbp_core.support.arrays import Array

_OPSET, _IR_VERSION = 17, 8
INLINE_BYTES = 2**30  # protobuf stops at 2 GB, and needs the rest for itself
Ports = Mapping[str, tuple[int, Sequence[str | int]]]  # by name: the ONNX type and the shape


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


class Builder:
    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: dict[str, Array] = {}

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node and return its output's name. An input that is not a name becomes a constant."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                array = np.asarray(value)
                value = f"constant_{len(self.constants)}"
                self.constants[value] = np.asarray(
                    array, np.float32 if array.dtype.kind == "f" else np.int64, order="C"
                )
            names.append(value)
        output = f"{operator.lower()}_{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def write(self, path: Path, inputs: Ports, output: Ports) -> None:
        """The last node gives the output."""
        (self.nodes[-1].output[0],) = output
        given, made = (
            [helper.make_tensor_value_info(name, *port) for name, port in ports.items()]
            for ports in (inputs, output)
        )
        graph = helper.make_graph(
            self.nodes, "lfbp", given, made, _initialisers(self.constants, path.with_suffix(".data"))
        )
        opsets = [helper.make_opsetid("", _OPSET)]
        model = helper.make_model(graph, producer_name="lfbp", opset_imports=opsets, ir_version=_IR_VERSION)
        path.write_bytes(model.SerializeToString())
