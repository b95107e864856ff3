"""Lays out the data for two-stage back-projection, and shares the work between threads."""

import numpy as np

from lfbp_core.support.arrays import Float32, Indices, ceil_div
from lfbp_core.support.threads import parallel_map, shares, thread_count

from . import _two_stage_flat as flat
from ._layout import aligned_zeros, writable
from ._rectify import matched_taps, rectify
from ._sectors import OVERSAMPLING, PLANE_SHIFT, Division, lay_out
from ._simd import LANES
from ._sinograms import Sinograms
from ._tiles import tile_count, tile_shares
from ._two_stage import TILE_DEPTH, TILE_SIDE, Layout, backproject_tiles, transpose_tiles

_MOST_FLOATS = 2**27  # of rectified views at a time
_LEAST_VIEWS = 128  # at a time, whatever their size, or reading the volume would cost more than the work


class _Work:
    def __init__(self, division: Division, radius: float) -> None:
        self.grid, self.radius = division.geometry.volume, radius
        self.sectors, (depth, *_) = lay_out(division, LANES), division.geometry.volume.shape
        self.tile = (TILE_SIDE, TILE_SIDE, ceil_div(depth, ceil_div(depth, TILE_DEPTH)))
        self.tiles = tile_count(division.geometry.volume.shape, self.tile)
        rows, columns = self.sectors.shape
        # Odd counts, or the views of a sector would compete for the same places in the cache.
        self.shape = (ceil_div(rows, LANES), columns | 1, LANES)
        self.most = max(_LEAST_VIEWS, _MOST_FLOATS // int(np.prod(self.shape)))
        self._inverses = np.linalg.inv(self.sectors.homographies)
        self.taps = (
            matched_taps(round(division.row / division.pitches[2], 3), 1),
            matched_taps(OVERSAMPLING, 2, PLANE_SHIFT),
        )

    def layout(self, run: Indices) -> Layout:
        sectors = self.sectors
        return sectors.firsts(run), sectors.frames[run], sectors.slants[run], sectors.heights, sectors.convergence

    def exchange(self, backward: bool, views: Float32, run: Indices, rectified: Float32) -> None:
        _, rows, columns = views.shape
        padded = aligned_zeros((rows, ceil_div(columns, LANES) * LANES))
        for view, target in zip(run, rectified, strict=False):
            padded[:, :columns] = views[view] if backward else 0
            forms = self.sectors.homographies[view], self._inverses[view]
            rectify(backward, padded, columns, forms, self.taps, target)
            if not backward:
                views[view] += padded[:, :columns]


def _backproject(views: Float32, work: _Work, volume: Float32) -> None:
    runs = work.sectors.runs(work.most)
    rectified = aligned_zeros((max(map(len, runs)), *work.shape))

    def add(run: Indices) -> None:
        layout = work.layout(run)
        parallel_map(lambda part: work.exchange(True, views, run[part], rectified[part]), shares(len(run)))
        parallel_map(
            lambda tiles: backproject_tiles(rectified, layout, work.tile, volume, tiles.start, tiles.stop),
            tile_shares(work.grid, work.tile, work.radius, 16),
        )

    for run in runs:
        add(run)


def _transpose(views: Float32, work: _Work, volume: Float32) -> None:
    def add(run: Indices) -> None:
        rectified = aligned_zeros((len(run), *work.shape))
        transpose_tiles(rectified, work.layout(run), work.tile, volume, work.tiles)
        work.exchange(False, views, run, rectified)

    parallel_map(add, work.sectors.runs(ceil_div(work.most, thread_count()), thread_count()))


def exchange_volumes(backward: bool, scans: Float32, division: Division, volumes: Float32, radius: float) -> None:
    """Add the back-projection of a batch of `scans` to `volumes`. If not `backward`, add the transpose to them.

    Back-projection may leave out the voxels that are further than `radius` from the axis.
    """
    work = _Work(division, radius)
    for views, volume in zip(scans, writable(volumes), strict=True):
        (_backproject if backward else _transpose)(views, work, volume)


def _exchange_slice(backward: bool, sinogram: Float32, work: _Work, image: Float32, falloff: int) -> None:
    tiles, forms = tile_count((1, *image.shape), flat.TILE), work.sectors.homographies

    def rectify(run: Indices, lines: Float32) -> None:
        flat.rectify_lines(backward, sinogram, run, forms, work.taps[1], falloff, lines)

    def transpose(run: Indices) -> None:
        lines = np.zeros((len(run), work.shape[1]), np.float32)
        flat.exchange_tiles(False, lines, work.layout(run), falloff, image, 0, tiles)
        rectify(run, lines)

    if not backward:
        parallel_map(transpose, work.sectors.runs(len(sinogram), thread_count()))
        return
    (run,), lines = work.sectors.runs(len(sinogram)), np.zeros((len(sinogram), work.shape[1]), np.float32)
    layout = work.layout(run)
    parallel_map(lambda part: rectify(run[part], lines[part]), shares(len(run), 1))
    parallel_map(
        lambda part: flat.exchange_tiles(True, lines, layout, falloff, image, part.start, part.stop),
        tile_shares(work.grid.slab(slice(0, 1)), flat.TILE, work.radius, 4),
    )


def exchange_slices(
    backward: bool, sinograms: Sinograms, division: Division, volumes: Float32, radius: float, falloff: int
) -> None:
    """The same, for slices that each have a sinogram of their own."""
    work, (views, _, columns) = _Work(division, radius), division.geometry.projection_shape
    for level, image in enumerate(writable(volumes).reshape(-1, *volumes.shape[2:])):
        part = slice(level, level + 1), slice(0, views)
        sinogram = sinograms.read(*part) if backward else np.zeros((1, views, columns), np.float32)
        _exchange_slice(backward, sinogram[0], work, image, falloff)
        if not backward:
            sinograms.add(*part, sinogram)
