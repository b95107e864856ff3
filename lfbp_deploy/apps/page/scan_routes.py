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
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.images import image_response
from lfbp_deploy.apps.page.requests import Axis, Index, sent
from lfbp_deploy.apps.page.stages import Stages
from lfbp_deploy.options.groups import ScanOptions, keywords_of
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
                self._previewer = lfbp_deploy.Previewer(scans)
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

    def inspected(**more: Any) -> dict[str, Any]:
        settings = folders.settings(sent("settings"))
        known = [*keywords_of(ScanOptions, without=["rings"]), "model"]
        reading = {key: value for key, value in settings.items() if key in known and value != "auto"}
        scans = folders.scans(sent("scans"))
        folders.check_views(scans, settings)
        with quietly():  # what is on `auto` is measured for the preview
            return lfbp_deploy.inspect(scans, fingerprint=False, **reading, **more)

    @routes.post("/api/scan")
    def facts() -> dict[str, Any]:
        found = inspected()
        return {**found, "geometry": abridged(found.get("geometry"))}

    @routes.post("/api/drawing")
    def drawing() -> Response:
        with tempfile.TemporaryDirectory(prefix="lfbp-") as folder:
            picture = Path(folder, "geometry.png")
            inspected(draw=(picture))
            return Response(picture.read_bytes(), mimetype="image/png")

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
            found = scan.slice(
                index,
                sent("axis", Axis),
                draft=sent("draft") is True,
                **settings,
            )
        grid = found.geometry.volume
        names = ("index", "unit", "center", "roll", "assumptions", "warnings", "is_draft")
        facts = {name: getattr(found, name) for name in names}
        facts["warning_codes"] = [finding.code for finding in found.warnings]
        return image_response(found.image, shape=grid.shape, voxel_size=grid.voxel_size, **facts)

    @routes.get("/api/preview/progress")
    def progress() -> dict[str, Any]:
        return at_hand.stages.now() or {}

    @routes.post("/api/preview/stop")
    def stop() -> dict[str, Any]:
        at_hand.stages.cancel()
        return {}

    return routes
