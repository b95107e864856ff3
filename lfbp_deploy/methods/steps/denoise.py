"""A model's denoiser, which `lfbp_core.model.denoiser` defines.

Tiles lie on the grid of the whole volume and overlap by the network's reach. So the image is the same in one piece,
in slabs and in a box.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.model.denoiser import DenoiseStep
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import warn
from lfbp_core.support.threads import parallel_map, shares, thread_count
from lfbp_deploy.methods.iterative.floor import (
    GREY_LEVEL,
    Floor,
    floor_reach,
    image_reach,
    keep_grey_values,
    limited,
)
from lfbp_deploy.methods.iterative.noise import NoiseSample, measure_noise
from lfbp_deploy.methods.iterative.smoothing import reach_of, smoothed_axes
from lfbp_deploy.methods.iterative.traits import differences, measure_traits
from lfbp_deploy.methods.steps.step import State, Step
from lfbp_deploy.methods.workspace.arrays import Computed, Stack
from lfbp_deploy.methods.workspace.workspace import Workspace

_Region = tuple[range, ...]  # (z, y, x), in voxels of the grid that is worked on; it may reach past that
_FLAT_TILE, _DEEP_TILE = (1, 512, 512), (32, 96, 96)  # for a network that is 2D, and for one that is 3D
_BAND = 400  # rows
_FLOOR_TILE = (32, 64, 256)  # stays in cache
_BYTES_PER_FLAT_VOXEL, _BYTES_PER_DEEP_VOXEL = 320, 400  # of a tile, while onnxruntime works on it


@dataclass(frozen=True)
class _Slab:
    """Some whole slices, from slice `first` on, of a volume of `depth` slices."""

    voxels: Float32
    first: int
    depth: int

    def take(self, region: _Region) -> Float32:
        """The voxels of a region. Past its ends, the volume is mirrored."""
        spans, mirrored = [], []
        for run, side, first in zip(region, (self.depth, *self.voxels.shape[1:]), (self.first, 0, 0), strict=True):
            period = max(1, 2 * side - 2)
            places = np.minimum(np.mod(run, period), np.mod(np.negative(run), period)) - first
            spans.append(slice(places.min(), places.max() + 1))
            mirrored.append(None if run.start >= 0 and run.stop <= side else places - places.min())
        result = self.voxels[tuple(spans)]
        for axis, order in enumerate(mirrored):
            result = result if order is None else result.take(order, axis)
        return result


def _grown(run: range, voxels: int, within: range | None = None) -> range:
    start, stop = run.start - voxels, run.stop + voxels
    return range(start, stop) if within is None else range(max(start, within.start), min(stop, within.stop))


def _aligned(run: range, stride: int, offset: int) -> range:
    return range(run.start - (run.start + offset) % stride, run.stop + -(run.stop + offset) % stride)


def _cut(run: range, most: int, stride: int = 1) -> list[range]:
    """`run` in about equal pieces, each a multiple of `stride`."""
    size = stride * ceil_div(ceil_div(len(run), ceil_div(len(run), most)), stride)
    return [run[start : start + size] for start in range(0, len(run), size)]


def _within(region: _Region, outer: _Region) -> tuple[slice, ...]:
    return tuple(slice(run.start - box.start, run.stop - box.start) for run, box in zip(region, outer, strict=True))


class KeepFirstImage(Step):
    """Keep the image as it is now, for a denoiser that compares the result of the iterations with it."""

    def apply(self, space: Workspace, state: State) -> None:
        state.first_image = state.image


@dataclass(frozen=True)
class Denoise(Step):
    """whole: the volume, of which the grid that is worked on may be a part.

    learned_after_hardening: it learned from a scan whose beam hardening was corrected. Its gain
        is then for the noise that such views show, and not for that which was carried through the corrections.
    """

    stored: DenoiseStep
    whole: VolumeGrid
    strength: float = 1.0
    learned_after_hardening: bool = False
    is_strength_stated: bool = False
    needs_sample = True
    slab_copies = 3  # the image, the correction and the result

    @property
    def margin(self) -> tuple[int, int, int]:
        tiling, floor = self.stored.tiling, self.stored.floor
        z, y, x = (
            max(floor_reach(floor) + stride - 1 + reach + more, image_reach(floor))
            for stride, reach, more in zip(
                tiling.stride, tiling.reach, (tiling.context, *[reach_of(GREY_LEVEL)] * 2), strict=True
            )
        )
        return z, y, x

    @property
    def _tile(self) -> tuple[int, int, int]:
        tiling = self.stored.tiling
        return _DEEP_TILE if tiling.reach[0] else (tiling.stride[0], *_FLAT_TILE[1:])

    def working_bytes(self, grid: VolumeGrid) -> int:
        return 0 if self._takes_bands(grid) else self._tile_bytes(grid) + 4 * self._overlap(grid)

    def bytes_alone(self, grid: VolumeGrid) -> int:
        return self._tile_bytes(grid) + 4 * self._band(grid) if self._takes_bands(grid) else 0

    def _tile_bytes(self, grid: VolumeGrid) -> int:
        tiling = self.stored.tiling
        sides = [
            min(side, most + 2 * reach)
            for side, most, reach in zip(grid.shape, self._tile, tiling.reach, strict=True)
        ]
        tile = (
            math.prod(sides) * _BYTES_PER_DEEP_VOXEL
            if tiling.reach[0]
            else sides[1] * sides[2] * _BYTES_PER_FLAT_VOXEL
        )
        return thread_count() * tile

    def _overlap(self, grid: VolumeGrid) -> int:
        """The values that it holds beside a slab."""
        depth, height, width = grid.shape
        return min(depth, 2 * self.margin[0]) * height * width * (2 + self.stored.sees_first_image)

    def _band(self, grid: VolumeGrid) -> int:
        """The same, if it goes through a wide plate in bands of rows."""
        depth, _, width = grid.shape
        return 4 * depth * (_BAND + 2 * self.margin[1]) * width

    def _takes_bands(self, grid: VolumeGrid) -> bool:
        """Only passes leave their images stored, so that a band can be read."""
        return self.stored.sees_first_image and self._band(grid) < self._overlap(grid)

    def error_scales(self, space: Workspace, state: State) -> tuple[float, Floor]:
        """The scan's error level at a strength of 1, and the floor in units of it."""
        stored = self.stored
        sample = state.noise_sample()
        if self.learned_after_hardening:
            sample = NoiseSample(sample.views, measure_noise(sample.views))
        traits = measure_traits(sample, space.geometry.with_volume(self.whole))
        unlike = "; ".join(differences(traits, stored.trained_on))
        text = f"The scan is unlike those that the denoiser was trained on: {unlike}."
        if unlike and not self.is_strength_stated:
            raise LfbpError(
                f"{text} Train one for this scan, or give a --strength that passes `lfbp qualify` on it."
            )
        if unlike:
            warn("unlike-training", f"{text} Check the model on it with `lfbp qualify`, or train one for it.")
        return math.hypot(stored.noise_gain * traits.noise, stored.contrast_gain * traits.contrast), stored.floor

    def _correction(
        self, space: Workspace, grid: VolumeGrid, inputs: list[_Slab], slices: range, level: float
    ) -> _Slab:
        """The network's estimate of the errors in these slices."""
        tiling = self.stored.tiling
        wanted = (slices, *map(range, grid.shape[1:]))
        offsets = grid.first_voxel_in(self.whole)
        extent = [
            _aligned(range(side), *each) for side, *each in zip(grid.shape, tiling.stride, offsets, strict=True)
        ]
        pieces = [
            _cut(_aligned(run, stride, offset), most, stride)
            for run, stride, offset, most in zip(wanted, tiling.stride, offsets, self._tile, strict=True)
        ]
        network = space.networks[self.stored.graph]
        result = np.empty([*map(len, wanted)], np.float32)

        def estimate(tile: _Region) -> None:
            given = tuple(map(_grown, tile, tiling.reach, extent))
            channels = np.stack([each.take((_grown(given[0], tiling.context), *given[1:])) for each in inputs])
            channels /= np.float32(level)
            kept = tuple(_grown(run, 0, within) for run, within in zip(tile, wanted, strict=True))
            np.multiply(
                network(channels)[_within(kept, given)], np.float32(level), out=result[_within(kept, wanted)]
            )
            advance(1)

        tiles = list(product(*pieces))
        with progress("Denoising", len(tiles), shown=space.plan.holds_volume and len(tiles) > 1) as advance:
            parallel_map(estimate, tiles)
        parallel_map(lambda run: keep_grey_values(result[run]), shares(len(result)))
        return _Slab(result, slices.start, grid.shape[0])

    def _denoised(
        self, space: Workspace, grid: VolumeGrid, stacks: list[Stack], level: float, floor: Floor, part: slice
    ) -> Float32:
        depth, height, width = stacks[0].shape
        wanted = (range(part.start, part.stop), range(height), range(width))
        # A network for single slices has a floor for single slices.
        axes = smoothed_axes(min(self.stored.tiling.stride[0], self.whole.shape[0]))
        read = _grown(wanted[0], self.margin[0] + self.stored.tiling.stride[0], range(depth))
        image, *others = (_Slab(stack[read.start : read.stop], read.start, depth) for stack in stacks)
        correction = self._correction(
            space, grid, [image, *others], _grown(wanted[0], floor_reach(floor), range(depth)), level
        )
        result = np.empty([*map(len, wanted)], np.float32)

        def correct(tile: _Region) -> None:
            def bordered(slab: _Slab, reach: int) -> Float32:
                return slab.take(tuple(_grown(run, reach * (axis in axes)) for axis, run in enumerate(tile)))

            given = bordered(correction, floor_reach(floor)), bordered(image, image_reach(floor))
            result[_within(tile, wanted)] = image.take(tile) - limited(*given, floor, level, self.strength, axes)

        parallel_map(correct, product(*map(_cut, wanted, _FLOOR_TILE)))
        return result

    def _in_bands(self, space: Workspace, stacks: list[Stack], level: float, floor: Floor) -> Stack:
        grid = space.geometry.volume
        result = space.new(grid.shape)

        def denoise(own: range) -> None:
            read = _grown(own, self.margin[1], range(grid.shape[1]))
            region = np.s_[:, read.start : read.stop, :]
            bands: list[Stack] = [stack[region[:2]] for stack in stacks]
            band = self._denoised(space, grid.box(region), bands, level, floor, slice(0, grid.shape[0]))
            result[:, own.start : own.stop] = band[:, own.start - read.start : own.stop - read.start]

        space.run("Denoising", denoise, _cut(range(grid.shape[1]), _BAND))
        return result

    def apply(self, space: Workspace, state: State) -> None:
        assert state.image is not None
        grid = space.geometry.volume
        stacks = [state.image, *([state.first_image] if state.first_image is not None else [])]
        state.first_image = None
        level, floor = self.error_scales(space, state)
        if not level:  # a scan with no noise needs no denoising
            return
        if self._takes_bands(grid):
            state.image = self._in_bands(space, stacks, self.strength * level, floor)
        else:
            state.image = Computed(
                grid.shape, partial(self._denoised, space, grid, stacks, self.strength * level, floor)
            )
