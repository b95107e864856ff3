import re
import shlex
from pathlib import Path

import tifffile

import interface
from support import relative_error

ROOT = Path(__file__).parents[1]


def test_the_tutorial_runs_and_its_model_beats_fdk(lfbp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S):
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                lfbp(*shlex.split(line)[1:])
    assert names["errors"][1] < 0.6 * names["errors"][0]
    assert relative_error(names["volume"], tifffile.imread("learned.tif")) < 1e-5


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/python.md").read_text("utf-8")
    last_parts = {name.rpartition(".")[2] for name in interface.python_names()[0]} - {"__init__"}
    assert {name for name in last_parts if not re.search(rf"[`.(, ]{name}[`(,=)]", page)} == set()


def test_every_link_between_pages_leads_somewhere():
    broken = []
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M) if anchor and target.is_file() else []
            anchors = ["", *(re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles)]
            broken += [] if target.exists() and anchor in anchors else [f"{page.name}: {name}#{anchor}"]
    assert broken == []
