"""Serves the page on the loopback until it is stopped."""

import logging
import socket
import threading
import webbrowser
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from waitress import wasyncore
from waitress.server import create_server

from lfbp_core import LfbpError
from lfbp_core.support.listening import stop_if_cancelled
from lfbp_core.support.messages import log
from lfbp_deploy.apps.page.application import make_application
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.apps.page.guard import Guard
from lfbp_deploy.apps.page.jobs import Jobs
from lfbp_deploy.apps.page.memory import Memory
from lfbp_deploy.apps.page.scan_routes import ScanAtHand
from lfbp_deploy.apps.settings.keywords import takes_settings

_THREADS = 12
_MOST_BYTES = 2**26
_POLL_SECONDS = 0.2


@contextmanager
def _listening(port: int) -> Iterator[socket.socket]:
    with socket.socket() as listener:
        # On Windows, SO_REUSEADDR would let another program take over the port.
        listener.setsockopt(socket.SOL_SOCKET, getattr(socket, "SO_EXCLUSIVEADDRUSE", socket.SO_REUSEADDR), 1)
        try:
            listener.bind(("127.0.0.1", port))
            listener.listen()
        except (OSError, OverflowError) as error:
            why = getattr(error, "strerror", error)
            raise LfbpError(f"Cannot use the port {port}: {why}. Choose another, or leave out --port.") from error
        yield listener


@takes_settings()
def gui(
    folder: str | PathLike[str] | Sequence[str | PathLike[str]] = ".", *, port: int = 0, no_browser: bool = False
) -> None:
    """Do what `lfbp gui FOLDER` does: print the page's address, and serve it until its `Listener` is cancelled.

    folder: one, or a list of them. The page can read and write nowhere else. port: 0 takes a free one.
    """
    folders = Folders([Path(folder)] if isinstance(folder, str | PathLike) else list(map(Path, folder or ".")))
    memory = Memory(folders.roots[0])
    jobs = Jobs(memory, folders)
    at_hand = ScanAtHand(folders)
    channels = dict[int, Any]()
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    with _listening(port) as listener:
        guard = Guard(make_application(folders, memory, jobs, at_hand), listener.getsockname()[1])
        limits: dict[str, Any] = {"max_request_body_size": _MOST_BYTES, "outbuf_overflow": _MOST_BYTES}
        server = create_server(guard, channels, sockets=[listener], threads=_THREADS, ident="lfbp", **limits)
        try:
            print(guard.address, flush=True)
            log.info("Open that address on this PC, and keep it to yourself. Ctrl-C stops the page and its jobs.")
            if not no_browser:  # a browser in a terminal would hold up the server
                threading.Thread(target=webbrowser.open, args=[guard.address_for_once], daemon=True).start()
            while True:
                stop_if_cancelled()
                wasyncore.loop(_POLL_SECONDS, map=channels, count=1)
        finally:
            at_hand.stages.cancel()
            jobs.close()
            server.task_dispatcher.shutdown()
            wasyncore.close_all(channels)
            at_hand.close()
