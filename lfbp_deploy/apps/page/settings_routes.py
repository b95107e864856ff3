"""The page's requests to change, load, save and reuse settings."""

from typing import Any, Literal

from flask import Blueprint

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_core.support.messages import quietly
from lfbp_deploy.apps.page.controls import page_options
from lfbp_deploy.apps.page.editing import carried_over, check_settings, edited, inspected
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.requests import Taken, sent
from lfbp_deploy.options.plain import Settings

_Side = Literal["A", "B"]
_OF_ONE_RUN = ("output", "overwrite")


def stored_settings(folders: Folders, name: Any) -> dict[str, Settings]:
    """Those of a file: the page's own `settings`, and the `others`, which it only carries to the next saving."""
    stored = lfbp_deploy.read_settings(folders.readable(name))
    others = {key: value for key, value in stored.items() if key not in (*page_options(), *_OF_ONE_RUN)}
    settings = folders.settings({key: stored[key] for key in stored if key in page_options()})
    check_settings(settings)
    return {"settings": settings, "others": folders.confined(others)}


def settings_routes(folders: Folders) -> Blueprint:
    routes = Blueprint("settings", __name__, url_prefix="/api/settings")

    @routes.post("/change")
    def change() -> dict[str, Any]:
        sides = sent("sides", dict[_Side, dict[str, Any]])
        sides = {side: folders.settings(sides.get(side, {})) for side in ("A", "B")}
        scans = folders.scans(sent("scans"))
        return {"sides": edited(folders, scans, sides, sent("side", _Side), sent("changes", dict[str, Any]))}

    @routes.post("/read")
    def read() -> dict[str, Settings]:
        return stored_settings(folders, sent("path"))

    @routes.post("/write")
    def write() -> dict[str, Any]:
        path = folders.writable(sent("output"))
        overwrite = sent("overwrite") is True
        settings = folders.settings(sent("settings"))
        check_settings(settings)
        others = folders.confined(lfbp_deploy.read_settings(sent("others", dict[str, Any] | None) or {}))
        if path.exists() and not overwrite:
            raise Taken(path)
        with quietly():
            lfbp_deploy.write_settings(path, others | settings, overwrite=overwrite)
        return {"path": str(path)}

    @routes.post("/carry")
    def carry() -> dict[str, Any]:
        settings = folders.settings(sent("settings"))
        kept = carried_over(folders, sent("from"), folders.scans(sent("scans")), settings)
        return {"settings": kept, "left_out": [key for key in settings if key not in kept]}

    @routes.post("/of-volume")
    def of_volume() -> dict[str, Any]:
        """A volume's settings and its scans, if those are still the ones that it was made from."""
        stored = stored_settings(folders, sent("path"))
        provenance = lfbp_deploy.open_volume(folders.readable(sent("path"))).provenance
        scans = folders.scans([each.get("scan") for each in provenance.get("stacked_scans", [provenance])])
        found = inspected(folders, scans, stored["settings"], fingerprint=True)
        if provenance.get("scan_fingerprint") not in (
            found.get("scan_fingerprint"),
            found.get("sampled_fingerprint"),
        ):
            raise LfbpError(
                f"{scans[0]} is no longer the scan that this volume was made from. To use the settings on it "
                "anyway, open it, and load them from the volume."
            )
        return {**stored, "scans": list(map(str, scans))}

    return routes
