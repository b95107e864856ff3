"""The size, the shape and the surroundings of each flaw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices
from lfbp_deploy.analysis.pores.blocks import DIRECTIONS
from lfbp_deploy.analysis.pores.voxels import Voxels

_FWHM = math.sqrt(8 * math.log(2))
_PAST_THE_VOXELS = 0.6  # voxels by which a core is wider than the middles of its outermost ones show
_ACROSS = 0.35  # the cosine below which two directions count as perpendicular
_THOMSEN = 1.6075  # the exponent in his formula for an ellipsoid's area
_NEIGHBOURS = 12  # the nearest middles, among which the nearest edge is sought


@dataclass(frozen=True)
class Flaws:
    """One entry for each flaw. Centres are (z, y, x) in voxels, and all sizes are in the volume's unit.

    kind: "pore", "inclusion", "open" for a narrow void that leads out, or "cavity" for a very large closed one.
        A pore that plain FBP does not show is "unconfirmed".
    diameter: of the sphere with its volume, or the circle with its area. largest_diameter: Feret's.
    contrast: at its peak, as a share of the material's.
    radii: `(flaws, 2, DIRECTIONS)`, from its centre to the planes that touch it.
    """

    kind: Array
    center: Float64
    volume: Float64
    diameter: Float64
    largest_diameter: Float64
    sphericity: Float64
    distance_to_surface: Float64
    contrast: Float32
    radii: Float32

    def __len__(self) -> int:
        return len(self.kind)

    def __getitem__(self, chosen: Any) -> Self:
        return replace(self, **{each.name: getattr(self, each.name)[chosen] for each in fields(self)})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The largest first."""
        whole = cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))
        return whole[np.argsort(-whole.volume, kind="stable")]

    def of_kind(self, kind: str) -> Self:
        return self[self.kind == kind]

    def radius_towards(self, which: Indices, directions: Float64) -> Float64:
        cosines = directions @ DIRECTIONS.T
        nearest = np.abs(cosines).argmax(axis=1)
        return np.asarray(self.radii[which, (cosines[np.arange(len(which)), nearest] > 0).astype(int), nearest])

    def gaps(self, voxel_size: tuple[float, ...]) -> Float64:
        """From the edge of each to that of its nearest neighbour."""
        from scipy.spatial import KDTree

        gaps = np.full(len(self), np.inf)
        if len(self) > 1:
            places = self.center * voxel_size
            own = np.arange(len(self))
            for other in KDTree(places).query(places, range(2, min(len(self), _NEIGHBOURS + 1) + 1))[1].T:
                apart = places[other] - places
                gap = (
                    np.linalg.norm(apart, axis=1)
                    - self.radius_towards(own, apart)
                    - self.radius_towards(other, -apart)
                )
                np.minimum.at(gaps, own, gap)
                np.minimum.at(gaps, other, gap)  # a large flaw's nearest edge may belong to a far middle
        return np.maximum(gaps, 0)


def diameter_of(volume: Array, dimensions: int) -> Float64:
    return np.asarray((volume * 2 * dimensions / np.pi) ** (1 / dimensions))


def _sphericity(widths: Float64, diameter: Float64, dimensions: int) -> Float64:
    """That of the ellipsoid with the flaw's length, breadth and volume, or in a slice of the ellipse."""
    long = np.maximum(widths.max(axis=1) / diameter, 1)
    if dimensions == 2:  # by Ramanujan's formula for the perimeter
        return np.asarray(2 / (3 * (long + 1 / long) - np.sqrt((3 * long + 1 / long) * (long + 3 / long))))
    is_across = np.abs(DIRECTIONS[widths.argmax(axis=1)] @ DIRECTIONS.T) < _ACROSS
    broad = np.clip((widths * is_across).max(axis=1) / diameter, long**-0.5, long)
    return np.asarray((((long * broad) ** _THOMSEN + long**-_THOMSEN + broad**-_THOMSEN) / 3) ** (-1 / _THOMSEN))


def measured(
    voxels: Voxels,
    blur: float,
    surface: Indices,
    centers: Float64,
    kinds: Array,
    counts: Float64,
    peaks: Float32,
    extents: Float32,
) -> Flaws:
    """The largest first. surface: the numbers of some voxels just outside the part. counts: volumes, in voxels."""
    from scipy.spatial import KDTree

    dimensions = len(voxels.axes)
    sizes = np.multiply(voxels.voxel_size, np.isin(range(3), voxels.axes))
    voxel = np.linalg.norm(DIRECTIONS * sizes, axis=1)
    diameter = diameter_of(counts * voxels.cell, dimensions)
    places = centers * voxels.voxel_size
    radii = extents + (places @ DIRECTIONS.T)[:, None] * [[1], [-1]] + _PAST_THE_VOXELS / 2 * voxel
    # A core is blurred by the scan and by our smoothing. That widens one that is no larger than the blur.
    seen = np.maximum(radii.sum(axis=1), 1e-30)
    blurred = (_FWHM * voxel) ** 2 * (blur**2 + 0.5)
    widths = np.sqrt(np.maximum(seen**2 - blurred * np.minimum(1, 2 * blurred / seen**2), 0))
    largest = np.maximum(widths.max(axis=1), diameter)
    thinnest = diameter**dimensions / largest ** (dimensions - 1)  # or it could not hold its volume
    widths = np.maximum(widths, thinnest[:, None])
    radii = (radii * (widths / seen)[:, None]).astype(np.float32)
    depths = np.full(len(kinds), np.inf)
    sphericity = _sphericity(widths, diameter, dimensions)
    flaws = Flaws(kinds, centers, counts * voxels.cell, diameter, largest, sphericity, depths, peaks, radii)
    if len(surface) and len(flaws):
        points = np.stack(np.unravel_index(surface, voxels.shape), axis=1) * voxels.voxel_size
        distances, nearest = KDTree(points, balanced_tree=False).query(places, eps=0.01)
        gaps = distances - flaws.radius_towards(np.arange(len(flaws)), points[nearest] - places) - sizes[2] / 2
        depths[:] = np.where(kinds == "open", 0, np.maximum(gaps, 0))
    return Flaws.joined([flaws])
