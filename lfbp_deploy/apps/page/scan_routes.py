"""The page's questions about a scan: its facts, its views and its slices."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from flask import Blueprint, Response
from werkzeug.exceptions import HTTPException

import lfbp_deploy
from lfbp_core.support.messages import quietly
from lfbp_core.support.yaml_files import abridged
from lfbp_deploy.apps.page.editing import inspected
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.images import image_response
from lfbp_deploy.apps.page.requests import Axis, Index, sent
from lfbp_deploy.apps.page.stages import Stages
from lfbp_deploy.formats.writers.destination import unit_of
from lfbp_deploy.options.plain import Settings

_FEW_ROWS = 8  # such a view is a sliver, so the middle row's sinogram is shown


class Stopped(HTTPException):
    code, description = 410, "The preview was stopped."


class ScanAtHand:
    """The one scan that is being previewed."""

    def __init__(self, folders: Folders) -> None:
        self._folders = folders
        self._lock = threading.Lock()
        self.stages = Stages()
        self._names: Any = None
        self._previewer: lfbp_deploy.Previewer | None = None

    @contextmanager
    def opened(self, names: Any, settings: Settings) -> Iterator[lfbp_deploy.Previewer]:
        with self._lock, quietly(), Stages() as self.stages:
            if names != self._names or self._previewer is None:
                scans = self._folders.scans(names)
                self._folders.check_views(scans, settings)
                self.close()
                self._names = names
                self._previewer = lfbp_deploy.Previewer(scans, check_geometry=True)
            try:
                yield self._previewer
            except lfbp_deploy.Cancelled:
                raise Stopped from None

    def close(self) -> None:
        if self._previewer:
            self._previewer.close()
        self._previewer = None


def scan_routes(folders: Folders, at_hand: ScanAtHand) -> Blueprint:
    routes = Blueprint("scans", __name__)

    def facts_of_scan(**more: Any) -> dict[str, Any]:
        return inspected(folders, folders.scans(sent("scans")), folders.settings(sent("settings")), **more)

    @routes.post("/api/scan")
    def facts() -> dict[str, Any]:
        found = facts_of_scan()
        return {**found, "geometry": abridged(found.get("geometry"))}

    @routes.post("/api/drawing")
    def drawing() -> Response:
        with tempfile.TemporaryDirectory(prefix="lfbp-") as folder:
            picture = Path(folder, "geometry.png")
            facts_of_scan(draw=picture)
            return Response(picture.read_bytes(), mimetype="image/png")

    @routes.post("/api/measured")
    def measured() -> dict[str, Any]:
        settings = folders.settings(sent("settings"))
        with at_hand.opened(sent("scans"), settings) as scan:
            return scan.geometry_check(**settings)

    @routes.post("/api/view")
    def view() -> Response:
        settings = folders.settings(sent("settings"))
        with at_hand.opened(sent("scans"), settings) as scan:
            views, rows, _ = scan.geometry(**settings).projection_shape
            if rows <= _FEW_ROWS:
                sinogram = np.stack([scan.view(each, **settings)[rows // 2] for each in range(views)])
                return image_response(sinogram, views=1)
            return image_response(scan.view(sent("index", Index), **settings), views=views)

    @routes.post("/api/slice")
    def plane() -> Response:
        settings = folders.settings(sent("settings"))
        index = sent("index", Index | None)
        with at_hand.opened(sent("scans"), settings) as scan:
            count = sent("count", Index | None)
            if index is not None and count:  # the same height, though the volume may now have other voxels
                index = (
                    (2 * index + 1)
                    * scan.geometry(**settings).volume.shape["zyx".index(sent("axis", Axis))]
                    // (2 * count)
                )
            found = scan.slice(
                index,
                sent("axis", Axis),
                draft=sent("draft") is True,
                **settings,
            )
            facts = {"refusal": scan.geometry_check(**settings)["refusal"]}
        grid = found.geometry.volume
        asked = settings.get("unit")
        facts["unit"], scale = unit_of(found.geometry, asked, in_mm=found.unit == "mm" and asked != "mm")
        names = ("index", "center", "roll", "assumptions", "warnings", "is_draft")
        facts |= {name: getattr(found, name) for name in names}
        facts["warning_codes"] = [finding.code for finding in found.warnings]
        sizes = [size / scale for size in grid.voxel_size]
        return image_response(found.image * scale, shape=grid.shape, voxel_size=sizes, **facts)

    @routes.get("/api/preview/progress")
    def progress() -> dict[str, Any]:
        return at_hand.stages.now() or {}

    @routes.post("/api/preview/stop")
    def stop() -> dict[str, Any]:
        at_hand.stages.cancel()
        return {}

    return routes
