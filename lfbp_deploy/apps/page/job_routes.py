"""The page's requests to start, follow, stop and clear jobs, and its questions about a watcher."""

from pathlib import Path
from typing import Any

from flask import Blueprint, request

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_deploy.apps.page.editing import check_region
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.jobs import Jobs, Order
from lfbp_deploy.apps.page.orders import order_for
from lfbp_deploy.apps.page.requests import Taken, sent
from lfbp_deploy.apps.watching.watcher import ask_again


def job_routes(folders: Folders, jobs: Jobs) -> Blueprint:
    routes = Blueprint("jobs", __name__, url_prefix="/api")

    def check_inputs(order: Order) -> None:
        """These read the scan, and so are too slow for the command that is only shown."""
        scans = folders.scans(sent("scans"))
        folders.check_views(scans, order.settings)
        model = order.settings.get("model")
        if model and not Path(model).exists() and Path(model) not in jobs.to_be_written():
            raise LfbpError(f"There is no model {model}.")
        check_region(folders, scans, order.settings)

    @routes.post("/command")
    def command() -> dict[str, Any]:
        return {"command": order_for(folders).text}

    @routes.post("/jobs")
    def start() -> dict[str, Any]:
        order = order_for(folders)
        if order.kind not in ("watch", "analyze"):
            check_inputs(order)
        outputs = order.outputs[-1:] if sent("resume") is True else order.outputs
        if order.kind != "watch" and sent("overwrite") is not True and (taken := [*filter(Path.exists, outputs)]):
            raise Taken(taken[-1])
        asked = {key: value for key, value in request.get_json().items() if key != "overwrite"}
        return jobs.add(order, asked).summary()

    @routes.get("/jobs")
    def summaries() -> list[dict[str, Any]]:
        return jobs.summaries()

    @routes.post("/jobs/<int:number>/cancel")
    def cancel(number: int) -> dict[str, Any]:
        jobs.cancel(number)
        return {}

    @routes.post("/jobs/clear")
    def clear() -> dict[str, Any]:
        jobs.clear(sent("numbers", list[int]))
        return {}

    @routes.post("/watcher")
    def watcher() -> dict[str, Any]:
        output = folders.inside(sent("output"))
        return {**lfbp_deploy.watch_status(output), "output": str(output)}

    @routes.post("/watcher/again")
    def again() -> dict[str, Any]:
        output = folders.inside(sent("output"))
        watched = lfbp_deploy.watch_status(output)["folder"]
        ask_again(folders.inside(watched), output, sent("scan", str))
        return {}

    return routes
