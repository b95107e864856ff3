"""The edge step, with its four numbers to learn."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lfbp_core.priors.edges import by_voxel, curvatures, edge_change, edge_strengths

# Each parameter's first value, and its learning rate. Runs store only the changes, so neither may be edited.
_NUMBERS = {"threshold": (0.06, 1.0), "floor": (0.005, 1.0), "stiffness": (1e-4, 2.0), "gain": (1.0, 0.5)}


class LearnedEdgeStep(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.moves = nn.Parameter(torch.zeros(len(_NUMBERS)))

    def numbers(self) -> dict[str, Tensor]:
        """The fields of an `EdgeStep`."""
        pairs = zip(_NUMBERS.items(), self.moves, strict=True)
        return {name: first * (pace * move).exp() for (name, (first, pace)), move in pairs}

    def take_over(self, other: "LearnedEdgeStep", stretch: float) -> None:
        """Copy the parameters of `other`, rescaled for objects that are `stretch` times as many voxels wide."""
        self.moves.copy_(other.moves)
        self.moves[list(_NUMBERS).index("stiffness")] -= 2 * math.log(stretch) / _NUMBERS["stiffness"][1]


def rebuild_from_edges(volumes: Tensor, numbers: Mapping[str, Any]) -> Tensor:
    """(batch, z, y, x) to the same. No gradient flows through the edges' strengths."""
    blocks, totals = zip(*map(edge_strengths, volumes.detach().cpu().numpy()), strict=True)
    nearby, overall, curvature = (
        torch.as_tensor(values, dtype=torch.float32, device=volumes.device)
        for values in (
            by_voxel(np.stack(blocks), volumes.shape),
            np.reshape(totals, (-1, 1, 1, 1)),
            curvatures(volumes.shape),
        )
    )
    change: Tensor = edge_change(torch, volumes, (nearby, overall), curvature, numbers)
    return volumes + change
