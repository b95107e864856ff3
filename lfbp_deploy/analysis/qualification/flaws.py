"""The flaws that are put into a scan, and their places."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Array, Float32, Indices, unit

_CRACK_DIAMETER = 8.0  # voxels
_SURROUND = 3  # voxels around a flaw, with which it is compared
_SAMPLES = 3  # along each side of a voxel
_TRIES = 200


@dataclass(frozen=True)
class Kind:
    """contrast: the change of attenuation, as a share of the material's. sizes: their range, in voxels."""

    name: str
    contrast: float
    sizes: tuple[float, float]
    is_flat: bool = False

    @property
    def measure(self) -> str:
        return "opening" if self.is_flat else "diameter"

    @property
    def description(self) -> str:
        shape = f"A flat disc, {_CRACK_DIAMETER:g} voxels across, at a random angle" if self.is_flat else "A sphere"
        return f"{shape}, with {1 + self.contrast:.0%} of the attenuation of the material around it."


KINDS = (
    Kind("pore", -1.0, (0.2, 8.0)),
    Kind("crack", -1.0, (0.005, 3.0), is_flat=True),
    Kind("dense inclusion", 2.0, (0.15, 8.0)),
    Kind("faint inclusion", -0.2, (0.3, 10.0)),
)


def _filled(kind: Kind, size: float, grid: VolumeGrid, rng: Generator) -> Float32:
    """The share of each voxel (z, y, x) that a flaw fills. In a single slice, it runs straight through."""
    sides = np.divide(grid.voxel_size, grid.voxel_size[2])
    is_deep = grid.shape[0] > 2
    radius = (_CRACK_DIAMETER if kind.is_flat else size) / 2
    halves = np.minimum(np.ceil(radius / sides).astype(int) + _SURROUND, (np.array(grid.shape) - 1) // 2)
    counted = np.array([is_deep, True, True])
    lines = [(np.arange((2 * half + 1) * _SAMPLES) + 0.5) / _SAMPLES - half - 0.5 for half in halves]
    points = (np.stack(np.meshgrid(*lines, indexing="ij"), -1) - rng.uniform(-0.5, 0.5, 3)) * sides * counted

    def inside(distance: Array, half_width: float) -> Array:
        """Averaged over a sample's width, so that a flaw thinner than that still counts in proportion."""
        return np.clip(np.minimum((half_width - distance) * _SAMPLES + 0.5, 2 * half_width * _SAMPLES), 0, 1)

    squares = np.square(points).sum(axis=-1)
    if kind.is_flat:
        across = points @ unit(rng.standard_normal(3) * counted)
        samples = inside(np.abs(across), size / 2) * inside(np.sqrt(np.maximum(squares - across**2, 0)), radius)
    else:
        samples = inside(np.sqrt(squares), max(radius, 0.5))
        samples *= min(1.0, size) ** counted.sum()  # a sphere within a voxel only dilutes it
    shape = [count for half in halves for count in (2 * half + 1, _SAMPLES)]
    return np.asarray(samples.reshape(shape).mean(axis=(1, 3, 5)), dtype=np.float32)


@dataclass(frozen=True)
class Flaw:
    """size: in voxels. change: of the attenuation, in a small box whose first voxel is at `corner`."""

    kind: Kind
    size: float
    corner: tuple[int, ...]
    change: Float32

    @property
    def region(self) -> tuple[slice, ...]:
        return tuple(slice(first, first + side) for first, side in zip(self.corner, self.change.shape, strict=True))


@dataclass(frozen=True)
class Sites:
    """Where flaws may go. places: (n, 3) voxel indices. grey: the material's attenuation (z, y, x)."""

    places: Indices
    grey: Float32
    grid: VolumeGrid

    def corners(self, shape: Sequence[int], count: int, rng: Generator) -> Indices:
        """The first voxels of up to `count` random boxes of this shape, each centred on a place."""
        corners = self.places[rng.integers(len(self.places), size=count)] - np.array(shape) // 2
        return np.asarray(corners[((corners >= 0) & (corners + shape <= self.grid.shape)).all(axis=1)])

    def arrange(self, wanted: Sequence[tuple[Kind, float]], most_rounds: int, rng: Generator) -> list[list[Flaw]]:
        """Flaws of these kinds and sizes at random places, in rounds within which none touches another.

        A flaw that finds no room in any round is left out.
        """
        rounds: list[tuple[list[Flaw], Array]] = []
        for at in rng.permutation(len(wanted)):
            kind, size = wanted[at]
            filled = _filled(kind, size, self.grid, rng)
            corners = self.corners(
                filled.shape, _TRIES * math.ceil(2 * len(filled) / self.grid.shape[0]), rng
            ).tolist()
            if len(rounds) < most_rounds and (not rounds or rounds[-1][0]):
                rounds.append(([], np.zeros(self.grid.shape, dtype=bool)))
            trials = (
                (flaws, taken, Flaw(kind, size, tuple(corner), filled))
                for flaws, taken in rounds
                for corner in corners
            )
            if found := next((each for each in trials if not each[1][each[2].region].any()), None):
                flaws, taken, flaw = found
                taken[flaw.region] = True
                grey = np.abs(self.grey[flaw.region])
                flaws.append(Flaw(kind, size, flaw.corner, filled * (kind.contrast * grey)))
        return [flaws for flaws, _ in rounds if flaws]


def volume_of(flaws: Sequence[Flaw], grid: VolumeGrid) -> Float32:
    volume = np.zeros(grid.shape, dtype=np.float32)
    for flaw in flaws:
        volume[flaw.region] += flaw.change
    return volume
