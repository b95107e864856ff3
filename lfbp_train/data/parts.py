"""The default phantoms: made parts and natural materials, with detail down to the voxel.

Sizes are in voxels, so a proxy and its scan show the same detail.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from lfbp_core.support.arrays import Float64
from lfbp_train.data.phantoms import Region, circles, draw_body, log_uniform, mixed
from lfbp_train.data.shapes import Form, Shape, upright
from lfbp_train.recipes.schema import DISC_PHANTOMS, Data

_PLAIN_SHARE = 0.3  # of the phantoms are those of `mixed`, which have large, even bodies
_MOST_SHAPES = 2500  # of one kind; about half a second to simulate
_FORMS: tuple[Form, ...] = ("ellipsoid", "ellipsoid", "box", "cylinder")


class _Part:
    """A body, and ways to put detail into it. Nothing takes more away than is there, so no voxel is negative."""

    def __init__(self, region: Region, rng: Generator) -> None:
        self._region = region
        self._rng = rng
        self._voxel = region.voxel
        self._turn = rng.uniform(0, np.pi)
        self._density = log_uniform(rng, 0.1, 1)
        body = draw_body(region, rng)
        if region.span:
            half = region.half_sizes[2] * rng.uniform(0.4, 1)
            middle = (region.half_sizes[2] - half) * rng.uniform(-1, 1)
            body = upright("box", region.center + np.array([0, 0, middle]), (region.span, region.span, half), 1)
        self.body = replace(body, value=self._density)
        self.shapes = [self.body]
        corners = self.body.corners()
        self._low = np.maximum(corners.min(axis=0), region.center - region.half_sizes)
        self._high = np.minimum(corners.max(axis=0), region.center + region.half_sizes)

    def _room(self, size: float) -> float:
        """How many shapes of this width would fill the body's box."""
        sides = np.maximum((self._high - self._low) / size, 1)
        return float(sides[:2].prod() if self._region.extruded else sides.prod())

    def _places(self, count: float, *, anywhere: bool = False) -> Float64:
        """Random points in the body's box. On a plate, `anywhere` adds the space above and below it."""
        places = self._rng.uniform(
            self._low, np.maximum(self._high, self._low), (int(np.clip(count, 1, _MOST_SHAPES)), 3)
        )
        if anywhere and self._region.plate:
            places[:, 2] = self._region.center[2] + self._region.half_sizes[2] * self._rng.uniform(-1, 1)
        return places

    def _add(
        self,
        form: Form,
        center: Float64,
        halves: ArrayLike,
        value: float,
        turn: float | None = None,
        *,
        outside: bool = False,
    ) -> Shape | None:
        """Add a shape if it lies in the body. With `outside`, it may also lie above or below a plate."""
        center = center.copy()
        sizes = np.array(halves, dtype=np.float64)
        region = self._region
        if region.extruded:
            center[2] = self.body.center[2]
            sizes[2] = 0.99 * self.body.axes[2, 2]
        turn = self._rng.uniform(0, np.pi) if turn is None else turn
        shape = probe = upright(form, center, sizes, value, turn)
        if outside and region.plate:
            sizes[2] = min(sizes[2], region.half_sizes[2])
            room = region.half_sizes[2] - sizes[2]
            center[2] = np.clip(center[2], region.center[2] - room, region.center[2] + room)
            shape = upright(form, center, sizes, value, turn)
            probe = upright(form, (*center[:2], self.body.center[2]), sizes * (1, 1, 0), value, turn)
        if not self.body.contains(probe.corners()):
            return None
        self.shapes.append(shape)
        return shape

    def pores(self) -> None:
        """Add pores, one to each cell of a rotated lattice so that none overlap."""
        cell = self._voxel * log_uniform(self._rng, 4, 14)
        cell *= max(1, self._room(cell) / (2 * _MOST_SHAPES)) ** (1 / 3)
        turned = upright("box", (0, 0, 0), (cell,) * 3, 0, self._turn).axes
        cells = np.round(self._places(self._room(cell) * self._rng.uniform(0.1, 1.5)) @ np.linalg.inv(turned).T)
        for middle in np.unique(cells * (1, 1, not self._region.extruded), axis=0):
            size = log_uniform(self._rng, 0.6 * self._voxel / cell, 0.5)
            center = turned @ (middle + self._rng.uniform(-1, 1, 3) * (0.5 - size))
            self._add("ellipsoid", center, size * cell * self._rng.uniform(0.6, 1, 3), -self._density)

    def grains(self) -> None:
        """Add grains. They overlap, and so make a texture of many grey levels."""
        size = self._voxel * log_uniform(self._rng, 1.5, 7)
        contrast = log_uniform(self._rng, 0.1, 1)
        for center in self._places(self._room(2 * size) * self._rng.uniform(0.3, 3)):
            halves = log_uniform(self._rng, size / 2.5, 1.5 * size) * self._rng.uniform(0.5, 1, 3)
            self._add(_FORMS[self._rng.integers(4)], center, halves, self._density * contrast * self._rng.random())

    def thin_layer(self) -> None:
        """Add strips and patches of one thickness.

        On a plate they lie at one depth, and elsewhere they stand upright.
        """
        half = self._voxel * log_uniform(self._rng, 0.3, 1.2)
        value = log_uniform(self._rng, 0.4, 3)
        width = self._voxel * log_uniform(self._rng, 0.8, 4)
        area = float((self._high - self._low)[:2].prod()) / (60 * width**2)
        for center in self._places(
            area * self._rng.uniform(0.1, 0.6) * (1 if self._region.plate else 0.3), anywhere=True
        ):
            halves = width * np.array([log_uniform(self._rng, 1, 14), log_uniform(self._rng, 0.5, 2), 0])
            halves[2] = half if self._region.plate else halves[0]
            self._add("box", center, halves, value, self._turn + np.pi / 2 * self._rng.integers(2), outside=True)

    def tubes_and_beads(self) -> None:
        """Add dense, round shapes, which are often hollow."""
        form: Form = "cylinder" if self._rng.random() < 0.5 else "ellipsoid"
        radius = self._voxel * log_uniform(self._rng, 1.5, 7)
        value = log_uniform(self._rng, 0.5, 3)
        height = radius * (self._rng.uniform(1, 5) if form == "cylinder" else self._rng.uniform(0.6, 1))
        area = float((self._high - self._low)[:2].prod()) / (np.pi * radius**2)
        for center in self._places(area * log_uniform(self._rng, 0.01, 0.2), anywhere=True):
            shape = self._add(form, center, (radius, radius, height), value, outside=True)
            if shape and self._rng.random() < 0.6:
                inner = self._rng.uniform(0.25, 0.75)
                keeps_height = form == "cylinder" or self._region.extruded
                self.shapes.append(
                    replace(shape, axes=shape.axes * (inner, inner, 1 if keeps_height else inner), value=-value)
                )


def parts(region: Region, rng: Generator) -> list[Shape]:
    if rng.random() < _PLAIN_SHARE:
        return mixed(region, rng)
    part = _Part(region, rng)
    if rng.random() < 0.5:  # a natural material
        details = [(part.pores, 0.8), (part.grains, 0.7), (part.grains, 0.3), (part.tubes_and_beads, 0.15)]
    else:
        details = [
            *[(part.thin_layer, 0.65)] * 4,
            *[(part.tubes_and_beads, 0.7)] * 2,
            (part.grains, 0.4),
            (part.pores, 0.2),
        ]
    for add, chance in details:
        if rng.random() < chance:
            add()
    return part.shapes


def draw_phantom(region: Region, data: Data, rng: Generator) -> list[Shape]:
    if data.phantom in DISC_PHANTOMS:
        return circles(region, data.circles, data.phantom == "layers", rng)
    return parts(region, rng) if data.phantom == "parts" else mixed(region, rng)
