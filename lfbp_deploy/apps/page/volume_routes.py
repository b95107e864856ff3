"""The page's questions about a volume. Each reads one plane at most."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from flask import Blueprint, Response

import lfbp_deploy
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.yaml_files import abridged
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.images import image_response
from lfbp_deploy.apps.page.requests import Axis, Index, Region, sent

_SIDE = 2048  # of an image; a larger region is sent as every second voxel, or every third
# A plane across the slices touches each of them, which is slow once the volume is not in the disk's cache.
_LARGE_VOXELS = 2**28
_SIDE_ACROSS_LARGE = 512


def volume_routes(folders: Folders) -> Blueprint:
    routes = Blueprint("volumes", __name__)

    @lru_cache(maxsize=4)
    def opened(name: str, changed: int) -> lfbp_deploy.OpenVolume:
        return lfbp_deploy.open_volume(folders.readable(name))

    def volume() -> lfbp_deploy.OpenVolume:
        path = folders.inside(sent("path"))
        return opened(str(path), path.stat().st_mtime_ns if path.exists() else 0)

    def region(step: int = 1) -> tuple[Any, ...]:
        top, left, bottom, right = sent("region", Region)
        parts: list[Any] = [slice(top, bottom, step), slice(left, right, step)]
        parts.insert("zyx".index(sent("axis", Axis)), sent("index", Index))
        return tuple(parts)

    @routes.post("/api/volume")
    def facts() -> dict[str, Any]:
        found = volume()
        provenance = {
            key: abridged(value) if key in ("geometry", "settings", "reading") else value
            for key, value in found.provenance.items()
        }
        return {
            "shape": found.shape,
            "voxel_size": found.voxel_size,
            "unit": found.unit,
            "is_attenuation": found.is_attenuation,
            "provenance": provenance,
        }

    @routes.post("/api/plane")
    def plane() -> Response:
        found = volume()
        top, left, bottom, right = sent("region", Region)
        is_slow = sent("axis", Axis) != "z" and math.prod(found.shape) > _LARGE_VOXELS
        side = _SIDE_ACROSS_LARGE if is_slow else _SIDE
        step = max(1, ceil_div(max(bottom - top, right - left), side))
        return image_response(
            found.read(region(step), as_stored=not found.is_attenuation), top=top, left=left, step=step
        )

    @routes.post("/api/statistics")
    def statistics() -> dict[str, Any]:
        shown = volume()
        values = shown.read(region(), as_stored=not shown.is_attenuation).astype(np.float64)
        found = {"mean": values.mean(), "deviation": values.std(), "low": values.min(), "high": values.max()}
        return {"count": values.size, **{key: each if np.isfinite(each) else None for key, each in found.items()}}

    return routes
