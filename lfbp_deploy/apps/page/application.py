"""The web application: its files, its errors, and the routes for folders and for its state."""

from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flask import Flask, Response, request, send_file, send_from_directory
from flask.json.provider import DefaultJSONProvider
from werkzeug.exceptions import HTTPException

from lfbp_core import LfbpError
from lfbp_core.formats.writer import WRITERS
from lfbp_core.support.messages import log
from lfbp_deploy.analysis.pores.files import ANALYSIS_LAYOUT
from lfbp_deploy.analysis.qualification.study import REPORT_LAYOUT
from lfbp_deploy.analysis.reporting.page import REPORT
from lfbp_deploy.apps.page.browsing import free_name, listing
from lfbp_deploy.apps.page.controls import controls, described
from lfbp_deploy.apps.page.folders import Folders, OutOfReach
from lfbp_deploy.apps.page.job_routes import job_routes
from lfbp_deploy.apps.page.jobs import Jobs
from lfbp_deploy.apps.page.memory import Memory
from lfbp_deploy.apps.page.requests import Taken, check_body, sent
from lfbp_deploy.apps.page.scan_routes import ScanAtHand, scan_routes
from lfbp_deploy.apps.page.settings_routes import settings_routes
from lfbp_deploy.apps.page.volume_routes import volume_routes
from lfbp_deploy.apps.page.wording import worded
from lfbp_deploy.formats.readers.own_outputs import is_ours

_STATIC = Path(__file__).with_name("static")
# Windows takes these types from its registry, where a script may be plain text.
_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html", ".svg": "image/svg+xml"}
_FOR_REPORTS = "sandbox; default-src 'none'; style-src 'unsafe-inline'; img-src data:"
Answer = tuple[dict[str, Any], int]


class _Worded(DefaultJSONProvider):
    sort_keys = False

    def dumps(self, obj: Any, **keywords: Any) -> str:
        return super().dumps(worded(obj), **keywords)


def _error_answer(error: BaseException) -> Answer:
    if isinstance(error, Taken):
        return {"error": f"{error} already exists.", "exists": str(error)}, 409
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
    return {"error": "That failed unexpectedly. The window in which the page was started has the details."}, 500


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


def make_application(folders: Folders, memory: Memory, jobs: Jobs, at_hand: ScanAtHand) -> Flask:
    application = Flask(__name__, static_folder=None)
    application.config["FIRST_FOLDER"] = str(folders.roots[0])
    application.json = _Worded(application)
    application.register_error_handler(Exception, _error_answer)
    application.before_request(check_body)

    @application.get("/api/start")
    def facts() -> dict[str, Any]:
        return {
            "version": version("lfbp"),
            "root": str(folders.roots[0]),
            "controls": {key: described(key) for key in controls()},
            "formats": {writer.name: next(iter(writer.endings), "") for writer in WRITERS.values()},
            "can_train": all(map(find_spec, ("torch", "onnx"))),
            "state": memory.get("state", dict),
        }

    @application.post("/api/state")
    def keep() -> dict[str, Any]:
        memory.keep("state", sent("state", dict[str, Any]))
        return {}

    _add_files(application, folders)
    application.register_blueprint(settings_routes(folders))
    application.register_blueprint(job_routes(folders, jobs))
    application.register_blueprint(scan_routes(folders, at_hand))
    application.register_blueprint(volume_routes(folders))
    return application
