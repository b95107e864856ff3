import ast
import re
from pathlib import Path

import pytest

import lfbp_core
import lfbp_deploy
from lfbp_deploy.apps.page.controls import controls
from lfbp_deploy.apps.page.wording import in_page_words


@pytest.mark.parametrize(
    ("said", "shown"),
    [
        ("Give --air or --flat, not both.", "Give “Air level” or “Flat field”, not both."),
        ("Give --geometry FILE.", "Give “Geometry file”."),
        ("State them, as in --set angles.stop=120.", "State them, as in “Angle at end” 120."),
        (
            "Try --set angles.count=9, or --no-plate.",
            "Try “Other geometry” angles.count=9, or “Part is a plate” off.",
        ),
        ("'source_origin' is missing.", "“Source to axis” is missing."),
        ("`bin` takes a whole number.", "“Bin” takes a whole number."),
        ("Cannot read /data/source_origin/a--bin.tif or flat.tif.",) * 2,
    ],
)
def test_a_message_names_controls_and_leaves_a_files_name_alone(said, shown):
    assert in_page_words(said) == shown


def test_no_message_of_the_runtime_keeps_a_flag():
    sources = [path for package in (lfbp_core, lfbp_deploy) for path in Path(package.__file__).parent.rglob("*.py")]
    texts = [
        part.value
        for path in sources
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("LfbpError", "warn", "Finding")
        for part in ast.walk(node)
        if isinstance(part, ast.Constant) and isinstance(part.value, str)
    ]
    assert sum("--" in text for text in texts) > 100
    assert [text for text in texts if re.search(r"(?<!\S)--[a-z]{2}", in_page_words(text))] == []


def test_each_built_in_option_has_a_label_of_its_own():
    labels = [control.label for control in controls().values()]
    assert len(set(labels)) == len(labels)
    assert [key for key, control in controls().items() if control.group == "More"] == []
