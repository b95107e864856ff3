"""The page's questions about a volume. Each reads one plane at most."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from flask import Blueprint, Response
from werkzeug.exceptions import Gone

import lfbp_deploy
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.text import read_json
from lfbp_core.support.yaml_files import abridged
from lfbp_deploy.analysis.pores.files import ANALYSIS_LAYOUT
from lfbp_deploy.analysis.pores.report import summary_of
from lfbp_deploy.analysis.pores.results import LISTS
from lfbp_deploy.analysis.reporting.page import RESULTS
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.images import image_response
from lfbp_deploy.apps.page.jobs import stamp_of
from lfbp_deploy.apps.page.orders import analysis_folder
from lfbp_deploy.apps.page.requests import Axis, Index, Region, sent

_SIDE = 2048  # of an image; a larger region is sent as every second voxel, or every third
# A plane across the slices touches each of them, which is slow once the volume is not in the disk's cache.
_LARGE_VOXELS = 2**28
_SIDE_ACROSS_LARGE = 512
_FLAWS = 500


def volume_routes(folders: Folders) -> Blueprint:
    routes = Blueprint("volumes", __name__)

    @lru_cache(maxsize=4)
    def opened(name: str, stamp: str | None) -> lfbp_deploy.OpenVolume:
        return lfbp_deploy.open_volume(folders.readable(name))

    def volume() -> lfbp_deploy.OpenVolume:
        """The request says which volume of that name it means, or its scale could be another's."""
        path = folders.inside(sent("path"))
        stamp = stamp_of(path)
        if sent("stamp", str | None) not in (None, stamp):
            raise Gone("The volume has been replaced or removed.")
        return opened(str(path), stamp)

    def region(step: int = 1) -> tuple[Any, ...]:
        top, left, bottom, right = sent("region", Region)
        parts: list[Any] = [slice(top, bottom, step), slice(left, right, step)]
        parts.insert("zyx".index(sent("axis", Axis)), sent("index", Index))
        return tuple(parts)

    @routes.post("/api/volume")
    def facts() -> dict[str, Any]:
        stamp = stamp_of(folders.inside(sent("path")))
        found = volume()
        provenance = {
            key: abridged(value) if key in ("geometry", "settings", "reading") else value
            for key, value in found.provenance.items()
        }
        return {
            "stamp": stamp,
            "shape": found.shape,
            "voxel_size": found.voxel_size,
            "unit": found.unit,
            "is_attenuation": found.is_attenuation,
            "provenance": provenance,
        }

    @routes.post("/api/analysis")
    def analysis() -> dict[str, Any]:
        """The one beside the volume, with its largest flaws. It is empty if that is of an earlier volume."""
        provenance = volume().provenance
        path = folders.inside(sent("path"))
        folder = folders.readable(analysis_folder(path))
        if not ANALYSIS_LAYOUT.describes(folder):
            return {}
        results = read_json(folder / RESULTS)
        is_current = provenance or (folder / RESULTS).stat().st_mtime >= path.stat().st_mtime
        if results.get("provenance") != provenance or not is_current:
            return {}
        lists = {"ball": "balls"} if "balls" in results else LISTS
        flaws = [{**row, "kind": kind} for kind, key in lists.items() for row in results[key]]
        flaws.sort(key=lambda row: -(row.get("void_area", row["diameter"]) or 0))
        facts = {key: results.get(key) for key in ("verdict", "checks", "warnings", "date")}
        return facts | {
            "folder": str(folder),
            "summary": summary_of(results),
            "count": len(flaws),
            "flaws": flaws[:_FLAWS],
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
