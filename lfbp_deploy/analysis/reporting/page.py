"""One self-contained HTML page. Whatever is not said to be HTML is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

from lfbp_core.support.yaml_files import abridged, dump_yaml

RESULTS, REPORT = "results.json", "report.html"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def table(head: Sequence[str], rows: Iterable[Sequence[str]], style: str = "") -> str:
    """The cells are HTML."""
    lines = ["".join(f"<th>{cell}</th>" for cell in head)]
    lines += [f"<th>{first}</th>" + "".join(f"<td>{cell}</td>" for cell in rest) for first, *rest in rows]
    return f'<table class="{style}">' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def bullets(items: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>"


def section(title: str, note: str, *parts: str) -> str:
    """All of them are HTML."""
    return f'<section><h2>{title}</h2><p class="note">{note}</p>{"".join(parts)}</section>'


def record(content: Mapping[str, Any]) -> str:
    return f"<pre>{escape(dump_yaml(abridged(dict(content))))}</pre>"


def page(title: str, parts: Sequence[str]) -> str:
    """The parts are HTML."""
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{style}</style>'
    )
    body = "\n".join([f"<h1>{escape(title)}</h1>", *parts])
    return f'<!doctype html>\n<html lang="en">\n<head>{head}</head>\n<body>\n{body}\n</body>\n</html>\n'
