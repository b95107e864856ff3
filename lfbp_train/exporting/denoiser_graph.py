"""A denoising network as an ONNX graph, by tracing it with torch.fx. torch's own exporter needs more packages."""

import operator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, numpy_helper
from torch import fx, nn

from lfbp_core import LfbpError
from lfbp_core.model.denoiser import DenoiseStep
from lfbp_deploy.methods.graphs import DenoiserGraph
from lfbp_train.exporting.builder import Builder
from lfbp_train.network.denoisers import Denoiser, ZeroSumConv

_TOLERANCE = 1e-4  # of the largest correction
_OPERATORS = {operator.add: "Add", operator.truediv: "Div"}


class _Tracer(fx.Tracer):
    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return isinstance(m, ZeroSumConv) or super().is_leaf_module(m, module_qualified_name)


def _layer(add: Builder, layer: Any, given: str) -> str:
    match layer:
        case nn.Conv2d() | nn.Conv3d():
            weights = [layer.kernel() if isinstance(layer, ZeroSumConv) else layer.weight, layer.bias]
            arrays = [each.detach().numpy() for each in weights if each is not None]
            return add("Conv", given, *arrays, strides=layer.stride, pads=2 * layer.padding)
        case nn.ReLU():
            return add("Relu", given)
        case nn.LeakyReLU():
            return add("LeakyRelu", given, alpha=layer.negative_slope)
        case nn.Softsign():
            return add("Softsign", given)
        case nn.AvgPool2d(kernel_size=side):
            return add("AveragePool", given, kernel_shape=[side] * 2, strides=[side] * 2)
        case nn.ReplicationPad2d(padding=(left, right, top, bottom)):
            return add("Pad", given, [0, 0, top, left, 0, 0, bottom, right], mode="edge")
        case nn.PixelShuffle():
            return add("DepthToSpace", given, blocksize=layer.upscale_factor, mode="CRD")
        case nn.Upsample(scale_factor=tuple(factors)):
            modes = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
            return add("Resize", given, "", [1.0, 1.0, *factors], **modes)
    raise TypeError(f"no ONNX operator is known for {layer}")


def write_denoiser(network: Denoiser, path: Path) -> None:
    add = Builder()
    names: dict[Any, str] = {}
    for node in _Tracer().trace(network).nodes:
        given = [names.get(each, each) for each in node.args]
        if node.op == "placeholder":
            names[node] = "image"
        elif node.op == "call_module":
            names[node] = _layer(add, network.get_submodule(node.target), *given)
        elif node.target == "squeeze":
            names[node] = add("Squeeze", given[0], given[1:])
        elif node.target == "contiguous":
            names[node] = given[0]
        elif node.op != "output":
            names[node] = add(_OPERATORS[node.target], *given)
    inputs = {"image": (TensorProto.FLOAT, [1, 1 + network.sees_first_image, "z", "y", "x"])}
    add.write(path, inputs, {"correction": (TensorProto.FLOAT, [1, "slices", "y", "x"])})  # type: ignore[arg-type]


@torch.no_grad()
def verify_denoiser(network: Denoiser, step: DenoiseStep, path: Path) -> float:
    """How far onnxruntime is from torch on a random tile, as a share of the largest correction."""
    shape = (1 + step.sees_first_image, step.tiling.stride[0] + 2 * step.tiling.context, 48, 64)
    tile = 3 + np.random.default_rng(0).standard_normal(shape, dtype=np.float32)
    expected = network(torch.from_numpy(tile)[None])[0].numpy()
    difference = float(np.abs(DenoiserGraph(path, step, "cpu")(tile) - expected).max() / np.abs(expected).max())
    if not difference <= _TOLERANCE:
        raise LfbpError(
            f"The exported denoiser differs from the trained one by {difference:.2g}. No model was written."
        )
    return difference


@torch.no_grad()
def read_denoiser(network: Denoiser, path: Path) -> None:
    """Give the network the weights of a graph that `write_denoiser` made of one like it."""
    graph = onnx.load_model_from_string(path.read_bytes()).graph
    arrays = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    stored = [arrays[name] for node in graph.node if node.op_type == "Conv" for name in node.input[1:]]
    layers = [
        network.get_submodule(node.target) for node in _Tracer().trace(network).nodes if node.op == "call_module"
    ]
    for parameter, array in zip([each for layer in layers for each in layer.parameters()], stored, strict=True):
        parameter.copy_(torch.tensor(array))
