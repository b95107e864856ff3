"""The web application: its files, its errors, and the routes for folders, settings and jobs."""

from dataclasses import Field
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flask import Flask, Response, request, send_file, send_from_directory
from werkzeug.exceptions import HTTPException

import lfbp_deploy
from lfbp_core import LfbpError
from lfbp_core.formats.writer import WRITERS
from lfbp_core.support.messages import log, quietly
from lfbp_deploy.analysis.pores.files import ANALYSIS_LAYOUT
from lfbp_deploy.analysis.qualification.study import REPORT_LAYOUT
from lfbp_deploy.analysis.reporting.page import REPORT
from lfbp_deploy.apps.page.browsing import free_name, listing
from lfbp_deploy.apps.page.folders import Folders, OutOfReach, page_options
from lfbp_deploy.apps.page.jobs import Jobs
from lfbp_deploy.apps.page.orders import order_for
from lfbp_deploy.apps.page.requests import check_body, sent
from lfbp_deploy.apps.page.scan_routes import ScanAtHand, scan_routes
from lfbp_deploy.apps.page.volume_routes import volume_routes
from lfbp_deploy.apps.watching.watcher import ask_again
from lfbp_deploy.formats.readers.own_outputs import is_ours
from lfbp_deploy.options import forms
from lfbp_deploy.options.groups import all_options
from lfbp_deploy.options.plain import without_defaults

_STATIC = Path(__file__).with_name("static")
# Windows takes these types from its registry, where a script may be plain text.
_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html", ".svg": "image/svg+xml"}
_FOR_REPORTS = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
Answer = tuple[dict[str, Any], int]


def _described(option: Field[Any]) -> dict[str, Any]:
    details = option.metadata
    return {
        "help": details["help"],
        "default": option.default,
        "choices": details.get("choices"),
        "is_switch": details["form"] is forms.SWITCH,
    }


def _error_answer(error: BaseException) -> Answer:
    if isinstance(error, HTTPException):
        return {"error": error.description}, error.code or 400
    if isinstance(error, LfbpError):
        return {"error": str(error)}, 403 if isinstance(error, OutOfReach) else 400
    if isinstance(error, MemoryError):
        return {"error": "The machine ran out of memory. Bin the scan, or close other programs."}, 400
    if isinstance(error, UnicodeError):
        return {"error": "The request holds text that no file can have as its name."}, 400
    if isinstance(error, OSError):
        return {"error": f"{error.filename or 'A file'}: {error.strerror or error}."}, 400
    log.error("The page's request %s failed.", request.path, exc_info=error)
    return {"error": f"lfbp could not answer that: {type(error).__name__}: {error}"}, 500


def _question(path: Path) -> Answer:
    return {"error": f"{path} already exists.", "exists": str(path)}, 409


def _add_files(application: Flask, folders: Folders) -> None:
    @application.get("/")
    @application.get("/static/<name>")
    def static(name: str = "index.html") -> Response:
        return send_from_directory(_STATIC, name, mimetype=_TYPES.get(Path(name).suffix))

    @application.get("/preview")
    def preview() -> Response:
        path = folders.inside(f"{request.args['of']}.preview.png")
        if not is_ours(path):
            raise LfbpError("There is no preview.")
        return send_file(path, "image/png")

    @application.get("/report")
    def report() -> Response:
        folder = folders.readable(request.args["of"])
        if not any(layout.describes(folder) for layout in (REPORT_LAYOUT, ANALYSIS_LAYOUT)):
            raise LfbpError(f"{folder} holds no report.")
        page = send_file(folder / REPORT, "text/html")
        page.headers["Content-Security-Policy"] = _FOR_REPORTS
        return page

    @application.post("/api/folder")
    def folder() -> dict[str, Any]:
        return listing(folders, sent("path"))

    @application.post("/api/name")
    def name() -> dict[str, Any]:
        free = free_name(folders, folders.inside(sent("scan")), sent("suffix", str), sent("ending", str))
        return {"path": str(folders.writable(free))}


def _add_settings(application: Flask, folders: Folders) -> None:
    @application.post("/api/settings/read")
    def read() -> dict[str, Any]:
        stored = lfbp_deploy.read_settings(folders.readable(sent("path")))
        return folders.confined(without_defaults({key: stored[key] for key in stored if key in page_options()}))

    @application.post("/api/settings/write")
    def write() -> Answer:
        path = folders.writable(sent("output"))
        overwrite = sent("overwrite") is True
        if path.exists() and not overwrite:
            return _question(path)
        with quietly():
            lfbp_deploy.write_settings(path, folders.settings(sent("settings")), overwrite=overwrite)
        return {"path": str(path)}, 200


def _add_jobs(application: Flask, folders: Folders, jobs: Jobs) -> None:
    @application.post("/api/command")
    def command() -> dict[str, Any]:
        return {"command": order_for(folders).text}

    @application.post("/api/jobs")
    def start() -> Answer:
        order = order_for(folders)
        if order.kind != "watch":
            if sent("overwrite") is not True and (taken := [*filter(Path.exists, order.outputs)]):
                return _question(taken[-1])
            folders.check_views(folders.scans(sent("scans")), folders.settings(sent("settings")))
        return jobs.add(order).summary(), 200

    @application.get("/api/jobs")
    def summaries() -> list[dict[str, Any]]:
        return jobs.summaries()

    @application.post("/api/jobs/<int:number>/cancel")
    def cancel(number: int) -> dict[str, Any]:
        jobs.cancel(number)
        return {}

    @application.post("/api/watcher")
    def watcher() -> dict[str, Any]:
        output = folders.inside(sent("output"))
        return {**lfbp_deploy.watch_status(output), "output": str(output)}

    @application.post("/api/watcher/again")
    def again() -> dict[str, Any]:
        output = folders.inside(sent("output"))
        watched = lfbp_deploy.watch_status(output)["folder"]
        ask_again(folders.inside(watched), output, sent("scan", str))
        return {}


def make_application(folders: Folders, jobs: Jobs, at_hand: ScanAtHand) -> Flask:
    application = Flask(__name__, static_folder=None)
    application.json.sort_keys = False  # type: ignore[attr-defined]
    application.register_error_handler(Exception, _error_answer)
    application.before_request(check_body)

    @application.get("/api/start")
    def facts() -> dict[str, Any]:
        return {
            "version": version("lfbp"),
            "options": {keyword: _described(all_options()[keyword]) for keyword in page_options()},
            "formats": {writer.name: next(iter(writer.endings), "") for writer in WRITERS.values()},
            "can_train": all(map(find_spec, ("torch", "onnx"))),
        }

    _add_files(application, folders)
    _add_settings(application, folders)
    _add_jobs(application, folders, jobs)
    application.register_blueprint(scan_routes(folders, at_hand))
    application.register_blueprint(volume_routes(folders))
    return application
