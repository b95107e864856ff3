"""Differentiable operators, each with its exact transpose as its gradient."""

# mypy: allow-untyped-calls

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lfbp_core import Backend, Geometry, VolumeGrid
from lfbp_core.operators.projector import Projector
from lfbp_core.operators.weighted import weighted_backprojector
from lfbp_core.support.arrays import Float32

_Map = Callable[[Float32], Float32]


def _through_numpy(function: _Map, values: Tensor) -> Tensor:
    return torch.from_numpy(function(values.detach().cpu().contiguous().numpy())).to(values.device)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, function: _Map, transpose: _Map) -> Tensor:
        context.transpose = transpose
        return _through_numpy(function, values)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _through_numpy(context.transpose, gradient), None, None


def backproject(
    filtered: Tensor,
    backend: Backend,
    geometry: Geometry,
    grid: VolumeGrid | None = None,
    margins: tuple[int, int] = (0, 0),
) -> Tensor:
    """From (batch, views, rows, columns) to (batch, z, y, x), on `grid` or else on the geometry's own.

    margins: the columns by which the views are wider than the detector.
    """
    grid = grid or geometry.volume
    every = np.arange(geometry.views)
    backprojector = weighted_backprojector(backend, geometry, grid, margins)

    def forward(views: Float32) -> Float32:
        volumes = np.zeros((len(views), *grid.shape), dtype=np.float32)
        backprojector.add(views, every, volumes)
        backprojector.finish(volumes)
        return volumes

    result: Tensor = _Linear.apply(filtered, forward, lambda volumes: backprojector.transpose(volumes, every))
    return result


def project(volumes: Tensor, projector: Projector) -> Tensor:
    result: Tensor = _Linear.apply(volumes, projector.forward, projector.adjoint)
    return result


class _Convolution(torch.autograd.Function):
    """torch's own gradient of a real FFT goes through a complex one of twice the size."""

    @staticmethod
    def forward(context: Any, views: Tensor, response: Tensor, axes: tuple[int, ...]) -> Tensor:
        spectrum = torch.fft.rfftn(views, dim=axes)
        context.axes = axes
        context.lengths = [views.shape[axis] for axis in axes]
        context.save_for_backward(spectrum, response)
        result: Tensor = torch.fft.irfftn(spectrum * response, context.lengths, axes)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, None]:
        spectrum, response = context.saved_tensors
        incoming = torch.fft.rfftn(gradient, dim=context.axes)
        products = (torch.view_as_real(incoming) * torch.view_as_real(spectrum)).sum_to_size(*response.shape, 2)
        by_response = (products[..., 0] + products[..., 1]) / float(np.prod(context.lengths))
        by_response[..., 1 : (context.lengths[-1] + 1) // 2] *= 2  # these stand for their mirror images too
        if not context.needs_input_grad[0]:
            return None, by_response, None
        return torch.fft.irfftn(incoming * response, context.lengths, context.axes), by_response, None


def convolve(views: Tensor, response: Tensor, dimensions: int) -> Tensor:
    """Circular filtering of the last one or two axes, by a real, symmetric `response` on the `rfftn` grid."""
    result: Tensor = _Convolution.apply(views, response, (-2, -1)[-dimensions:])
    return result


class _Roughness(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, scales: tuple[float, float]) -> Tensor:
        gradient = torch.zeros_like(values)
        for axis, scale in zip((-2, -1), scales, strict=True):
            if (count := values.shape[axis] - 1) > 0:
                steps = torch.diff(values, dim=axis)
                weight = scale**2 / (values.numel() / (count + 1) * count)
                gradient.narrow(axis, 1, count).add_(steps, alpha=2 * weight)
                gradient.narrow(axis, 0, count).sub_(steps, alpha=2 * weight)
        context.save_for_backward(gradient)
        return (gradient * (values - values.mean())).sum() / 2

    @staticmethod
    def backward(context: Any, incoming: Tensor) -> tuple[Tensor, None]:
        return incoming * context.saved_tensors[0], None


def roughness(values: Tensor, scales: tuple[float, float]) -> Tensor:
    """The mean squared finite difference along each of the last two axes, times its scale squared, summed."""
    result: Tensor = _Roughness.apply(values, scales)
    return result
