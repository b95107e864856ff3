import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import tifffile

import interface
from support import relative_error

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"


def _blocks(page):
    """Each block's language and code, and the file name that the sentence before it ends with, if any."""
    found = re.findall(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", page.read_text("utf-8"), re.S)
    return [block for block in found if block[1] in ("python", "sh", "yaml")]


def _follow(blocks, lfbp):
    names = {}
    for file, language, code in blocks:
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            Path(file).write_text(code, "utf-8")
        else:
            for line in code.splitlines():
                lfbp(*shlex.split(line)[1:])
    return names


def test_the_tutorial_runs_and_its_model_beats_fdk(lfbp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = _follow(_blocks(DOCS / "tutorial.md"), lfbp)
    assert names["errors"][1] < 0.6 * names["errors"][0]
    assert relative_error(names["volume"], tifffile.imread("learned.tif")) < 1e-5


@pytest.mark.parametrize(
    "page", [page for page in sorted(DOCS.glob("how-to/*.md")) if _blocks(page)], ids=lambda page: page.stem
)
def test_a_how_to_runs_on_the_practice_scan_and_writes_what_it_names(lfbp, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    _follow([_blocks(DOCS / "tutorial.md")[0], *_blocks(page)], lfbp)
    outputs = re.findall(r" -o (\S+)", "".join(code for *_, code in _blocks(page)))
    assert [name for name in outputs if not Path(name).exists()] == []


def test_the_reference_shows_every_promised_name_and_every_export_is_promised():
    page, names = (DOCS / "reference/python.md").read_text("utf-8"), interface.documented_names()
    last_parts = {name.rpartition(".")[2] for name in names} - {"__init__"}
    assert {name for name in last_parts if not re.search(rf"[`.(, ]{name}[`(,=)]", page)} == set()
    for package in ("lfbp_core", "lfbp_deploy", "lfbp_train"):
        assert {f"{package}.{name}" for name in import_module(package).__all__} <= set(names)
    for name in names:
        interface.arguments_of(name)


def test_the_site_builds_with_search_and_no_broken_link(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    assert "centre of rotation" in (tmp_path / "search/search_index.json").read_text("utf-8")
    for page, anchor in re.findall(r"\]\(docs/([^)#]*)#?([^)]*)\)", (ROOT / "README.md").read_text("utf-8")):
        target = tmp_path / page.replace(".md", ".html")
        assert target.exists()
        assert not anchor or f'id="{anchor}"' in target.read_text("utf-8")
