"""The log through which users are told of assumptions and doubts."""

import logging
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Self

log = logging.getLogger("lfbp")


class Finding(str):
    """A sentence that says why the image may be wrong, with a `code` that stays when its wording changes.

    It names an option by its flag, such as --keep-borders. The page shows that option's control in its place.
    """

    code: str

    def __new__(cls, code: str, text: str) -> Self:
        finding = super().__new__(cls, text)
        finding.code = code
        return finding

    def __reduce__(self) -> tuple[type[Self], tuple[str, str]]:
        return type(self), (self.code, str(self))


_NOTED: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


def as_findings(doubts: Iterable[str]) -> list[Finding]:
    """A reader may give its doubts as plain sentences."""
    return [doubt if isinstance(doubt, Finding) else Finding("reader-doubt", doubt) for doubt in doubts]


def is_accepted(finding: Finding, accepted: Iterable[str]) -> bool:
    """accepted: codes of findings, or some of their words."""
    return any(each.strip().lower() == finding.code or each.lower() in finding.lower() for each in accepted)


def findings_among(remarks: Iterable[str]) -> list[Finding]:
    return [remark for remark in remarks if isinstance(remark, Finding)]


def printable(text: str) -> str:
    """`text` without control characters, which a file name could use to redraw the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in text)


def warn(code: str, text: str) -> None:
    """Report a `Finding`. Unlike a plain warning in the log, it goes into the provenance and marks the volume."""
    noted = _NOTED.get()
    if noted is not None:
        if text in noted:
            return
        noted.append(Finding(code, text))
    log.warning("%s [%s]", text, code)


def tell(remarks: Iterable[str]) -> None:
    """Report each `Finding`, and log the other sentences."""
    for remark in remarks:
        if isinstance(remark, Finding):
            warn(remark.code, remark)
        else:
            log.info("%s", remark)


@contextmanager
def noting_findings() -> Iterator[list[Finding]]:
    """A list that gets what `warn` reports, whatever the log's level. What is in it is not logged again."""
    findings: list[Finding] = []
    token = _NOTED.set(findings)
    try:
        yield findings
    finally:
        _NOTED.reset(token)


def noted_findings() -> list[Finding]:
    """Those of the innermost `noting_findings`, so far."""
    return list(_NOTED.get() or ())


@contextmanager
def quietly() -> Iterator[None]:
    """Drop this thread's messages, for work that only repeats what has been reported."""
    thread = threading.get_ident()

    def passes(record: logging.LogRecord) -> bool:
        return record.thread != thread

    log.addFilter(passes)
    try:
        with noting_findings():
            yield
    finally:
        log.removeFilter(passes)
