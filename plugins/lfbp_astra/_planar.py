"""Our back-projection through ASTRA's 2D CPU code, which traces rays."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32, length, unit
from lfbp_core.support.threads import chunks

from ._algorithms import run_algorithm

_RAYS_PER_VOXEL = 3


def _run(name: str, projector: int, image: Float32, sinogram: Float32) -> None:
    import astra

    grid, rays = astra.projector.volume_geometry(projector), astra.projector.projection_geometry(projector)
    run_algorithm(name, (grid, image), (rays, sinogram), ProjectorId=projector)


class PlanarOperator:
    """Sinograms are (batch, views, columns), and images (batch, y, x).

    Each pixel becomes several rays with interpolated values, since sparse rays would leave stripes.
    """

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._fan = geometry.beam == "cone"
        grid = geometry.volume
        columns = geometry.detector_shape[1]
        # In voxels, about the volume's middle. In ASTRA's 2D code, row 0 has the largest y.
        source, middle, across = geometry.vectors.reshape(-1, 4, 3)[:, :3, :2].swapaxes(0, 1)
        center = np.array(grid.center[:0:-1])
        scale = np.array([1 / grid.voxel_size[2], -1 / grid.voxel_size[1]])
        source = (source - center * self._fan) * scale
        middle = (middle - center) * scale
        across = across * scale
        shrink = 1 / geometry.magnification
        spacing = float((length(across) * shrink * geometry.corner_shadows[:, 2].max(axis=1)).max())
        self._fine = max(1, int(np.ceil(_RAYS_PER_VOXEL * spacing)))
        across = across / self._fine
        self._vectors = np.concatenate([source if self._fan else unit(source), middle, across], axis=1)

        self._rays = (columns + 1) * self._fine + 1  # a value fades over one pixel past each edge
        offsets = (np.arange(self._rays) - (self._rays - 1) / 2)[:, None]
        rays = unit((middle - source)[:, None] + offsets * across[:, None] if self._fan else source[:, None])
        # ASTRA sums chord lengths, so a voxel receives a value over the distance between rays.
        gaps = np.abs(rays[..., 0] * across[:, 1:] - rays[..., 1] * across[:, :1])
        self._gaps = (gaps * shrink[:, None]).astype(np.float32)
        self._left, steps = np.divmod(np.arange(self._rays), self._fine)
        self._right_share = (steps / self._fine).astype(np.float32)

    @contextmanager
    def _projector(self, views: slice) -> Iterator[Any]:
        import astra

        kind, kernel = ("fanflat_vec", "line_fanflat") if self._fan else ("parallel_vec", "linear")
        rays = astra.create_proj_geom(kind, self._rays, self._vectors[views])
        projector = astra.create_projector(kernel, rays, astra.create_vol_geom(*self._geometry.volume.shape[1:]))
        try:
            yield projector
        finally:
            astra.projector.delete(projector)

    def _runs(self) -> Iterator[tuple[slice, Any, Float32]]:
        """Runs of views, each with its projector and a factor: ASTRA's fan falls as 1 / L, and ours as 1 / L^2."""
        z, y, x = self._geometry.volume.coordinates()
        for views in chunks(self._geometry.views, 1 if self._fan else self._geometry.views):
            along_x, along_y, along_z, at_origin = self._geometry.matrices[views.start, 2]
            depth = along_x * x + (along_y * y[:, None] + along_z * z + at_origin)
            with self._projector(views) as projector:
                yield views, projector, np.where(depth > 1e-6, 1 / np.maximum(depth, 1e-6), 0).astype(np.float32)

    def add_backprojection(self, sinograms: Float32, images: Float32) -> None:
        for views, projector, nearness in self._runs():
            for sinogram, image in zip(sinograms, images, strict=True):
                padded = np.pad(sinogram[views], ((0, 0), (1, 2)))
                part = np.zeros_like(image)
                rays = (
                    padded[:, self._left] * (1 - self._right_share) + padded[:, self._left + 1] * self._right_share
                )
                _run("BP", projector, part, np.ascontiguousarray(rays * self._gaps[views]))
                image += part * nearness

    def transpose(self, images: Float32) -> Float32:
        sinograms = np.empty((len(images), self._geometry.views, self._geometry.detector_shape[1]), np.float32)
        starts = np.arange(0, self._rays, self._fine)
        for views, projector, nearness in self._runs():
            for sinogram, image in zip(sinograms, images, strict=True):
                rays = np.zeros((views.stop - views.start, self._rays), dtype=np.float32)
                _run("FP", projector, image * nearness, rays)
                rays *= self._gaps[views]
                left, right = (
                    np.add.reduceat(rays * share, starts, axis=1)
                    for share in (1 - self._right_share, self._right_share)
                )
                sinogram[views] = left[:, 1:-1] + right[:, :-2]
        return sinograms
