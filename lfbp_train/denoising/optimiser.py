"""Muon (Jordan and others, 2024): momentum, with each layer's update made orthogonal.

A small network learns several times as fast with it as with Adam. torch's own Muon takes no convolutions, and
works in bfloat16, which most CPUs only emulate.
"""

import torch
from torch import Tensor, nn

_MOMENTUM, _PACE = 0.9, 7.0  # the pace is the learning rate over Adam's
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_ITERATIONS = 5


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    first, third, fifth = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(_ITERATIONS):
        square = matrix @ matrix.T
        matrix = first * matrix + (third * square + fifth * square @ square) @ matrix
    return matrix


class Muon(torch.optim.Adam):
    """Biases, and the layers whose names start with "last", are left to Adam."""

    def __init__(self, network: nn.Module) -> None:
        named = dict(network.named_parameters())
        hidden = [name for name, value in named.items() if value.dim() > 1 and not name.startswith("last")]
        super().__init__([value for name, value in named.items() if name not in hidden], betas=(_MOMENTUM, 0.99))
        self._hidden = [named[name] for name in hidden]
        for weights in self._hidden:
            self.state[weights]["momentum"] = torch.zeros_like(weights)

    @torch.no_grad()
    def step_at(self, rate: float) -> None:
        self.param_groups[0]["lr"] = rate
        self.step()
        for weights in self._hidden:
            assert weights.grad is not None
            momentum = self.state[weights]["momentum"].lerp_(weights.grad, 1 - _MOMENTUM)
            update = _orthogonalised(weights.grad.lerp(momentum, _MOMENTUM).reshape(len(weights), -1))
            weights.sub_(update.reshape(weights.shape), alpha=rate * _PACE)
