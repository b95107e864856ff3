"""`lfbp gui` on a free port of the loopback, in a thread of this process."""

import http.client
import json
import queue
import threading
import time
from contextlib import contextmanager, suppress
from unittest import mock
from urllib.parse import urlsplit

import numpy as np

import lfbp_deploy
from lfbp_deploy.apps.page import serving


class Server:
    def __init__(self, guard):
        self.address, self.address_for_once = guard.address, guard.address_for_once
        self.port, self.secret = urlsplit(guard.address).port, urlsplit(guard.address).path

    def request(self, path, body=None, headers=None):
        """The status, the headers and the content. `path` goes as it is written."""
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        sent = body if isinstance(body, bytes | None) else json.dumps(body, default=str)
        headers = {"Content-Type": "application/json", **(headers or {})}
        connection.request("GET" if body is None else "POST", path, sent, headers)
        with connection.getresponse() as response:
            answer = response.status, response.headers, response.read()
        connection.close()
        return answer

    def ask(self, route, status=200, **body):
        found, headers, content = self.request(f"{self.secret}api/{route}", body or None)
        assert found == status, content
        if headers["Content-Type"] == "application/json":
            return json.loads(content)
        end = 4 + int.from_bytes(content[:4], "little")
        facts = json.loads(content[4:end])
        return {**facts, "image": np.frombuffer(content[end:], "<f4").reshape(facts["rows"], facts["columns"])}

    def job_once(self, number, holds):
        for _ in range(2400):
            if holds(job := self.ask("jobs")[number - 1]):
                return job
            time.sleep(0.05)
        raise AssertionError(job)


@contextmanager
def served(*folders):
    listener, guards, make_guard = lfbp_deploy.Listener(), queue.Queue(), serving.Guard

    def noted(*arguments):
        guards.put(guard := make_guard(*arguments))
        return guard

    def serve():
        with listener, suppress(lfbp_deploy.Cancelled):
            lfbp_deploy.gui(folders, no_browser=True)

    with mock.patch.object(serving, "Guard", noted):
        (thread := threading.Thread(target=serve)).start()
        server = Server(guards.get(timeout=60))
    try:
        yield server
    finally:
        listener.cancel()
        thread.join()
