"""Keeps out every request that does not come from the operator's own page."""

import hmac
import secrets
from collections.abc import Iterable
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src 'self' blob: data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


class Guard:
    """Wraps the application, which then lies under `/SECRET/`.

    A cookie would not do, since a browser sends it to every other port of this machine too.
    """

    def __init__(self, application: WSGIApplication, port: int) -> None:
        self._application = application
        self._secret = secrets.token_urlsafe(24)
        self._ticket: str | None = secrets.token_urlsafe(24)
        self._hosts = [f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")]
        self.address = f"http://{self._hosts[0]}/{self._secret}/"
        # Other users can read the browser's command line, so it gets an address that works only once.
        self.address_for_once = f"http://{self._hosts[0]}/{self._ticket}"

    def _why_foreign(self, environ: WSGIEnvironment) -> str | None:
        if (host := environ.get("HTTP_HOST", "").lower()) not in self._hosts:
            return "This page is served only under the name 127.0.0.1."
        is_from_elsewhere = environ.get("HTTP_SEC_FETCH_SITE", "none") not in ("none", "same-origin")
        if environ.get("HTTP_ORIGIN", f"http://{host}") != f"http://{host}" or (
            is_from_elsewhere and environ.get("HTTP_SEC_FETCH_DEST") != "document"
        ):
            return "Requests from other pages are refused."
        return None

    def __call__(self, environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        def respond(status: str, headers: list[tuple[str, str]], *rest: object) -> object:
            own = {name for name, _ in headers}
            return start(status, [*headers, *(pair for pair in _HEADERS.items() if pair[0] not in own)], *rest)  # type: ignore[arg-type]

        first, slash, rest = environ.get("PATH_INFO", "").removeprefix("/").partition("/")
        refusal = self._why_foreign(environ)
        if not refusal and _same(first, self._secret) and slash:
            environ |= {"SCRIPT_NAME": f"/{first}", "PATH_INFO": f"/{rest}"}
            return self._application(environ, respond)  # type: ignore[arg-type]
        has_ticket = self._ticket is not None and _same(first, self._ticket)
        if not refusal and (has_ticket or _same(first, self._secret)):
            self._ticket = None if has_ticket else self._ticket
            respond("303 See Other", [("Location", f"/{self._secret}/"), ("Content-Length", "0")])
            return []
        respond("403 Forbidden", [("Content-Type", "text/plain; charset=utf-8")])
        return [(refusal or "Open the whole address that `lfbp gui` printed. It changes at each start.").encode()]
