"""Whatever a settings file holds, the answer is a volume or one clear error. What is saved can be read back."""

import os
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfbp_core import LfbpError, load_geometry
from lfbp_core.support.messages import quietly
from lfbp_core.support.yaml_files import dump_yaml, read_yaml
from lfbp_deploy import read_settings, reconstruct, write_settings
from lfbp_deploy.apps.cli.main import run
from lfbp_deploy.options.forms import SWITCH
from lfbp_deploy.options.groups import all_options
from support import CONE, cluttered_scan, counts_of, write_yaml

HUGE = "9" * 400
NUMBERS = [HUGE, f"-{HUGE}", "9" * 20, "1e300", "1e-320", ".nan", "-.inf", "0"]
TEXTS = [
    f"{HUGE}MB",
    f"0:{'9' * 5000}",
    f"'{HUGE}'",
    "0,1e99",
    f"0,{HUGE}",
    f"{HUGE}x{HUGE}:uint16",
    '"\\0"',
    "''",
    "~x/y",
]
OTHERS = ["true", "[]", f"[{HUGE}, []]", "[-1e300, 1e300]", "{1: 2}", "{a: {b: []}}", "!!binary YQ==", "!!set {a}"]
ABSURD = [*NUMBERS, *TEXTS, *OTHERS]
# What an option needs beside it, so that its value is used.
BESIDE = {
    "strength": "method: tv\niterations: 1",
    "iterations": "method: nesterov",
    "window": "dtype: uint16",
    "paganin": "energy: 20",
    "energy": "paganin: 100",
    "distance": "paganin: 100\nenergy: 20",
}
# All switches are read by the same code, so two stand for them.
WITH_VALUES = [key for key, each in all_options().items() if each.metadata["form"] is not SWITCH]
WITH_VALUES = [key for key in WITH_VALUES if key not in ("scheduler", "component_number")]
GEOMETRY_KEYS = ["source_origin", "source_detector", "angles", "angles.count", "angles.stop", "kind", "vectors"]
GEOMETRY_KEYS += [f"detector.{key}" for key in ("shape", "pixel_size", "center", "roll", "beam_hardening")]
GEOMETRY_KEYS += [f"volume.{key}" for key in ("shape", "voxel_size", "center")]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.npy", "b.npy"):
        np.save(name, counts_of(cluttered_scan(load_geometry(CONE), 6)))
    write_yaml(Path("g.yaml"), CONE)


def _check(capsys, template, *command):
    faults = []
    for value in ABSURD:
        Path("s.yaml").write_text(template.replace("VALUE", value))
        try:
            status = run([*command, "--settings", "s.yaml"])
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)
            ours = [frame for frame in place if "lfbp_" in frame.filename][-1]
            faults.append(f"{value[:20]}: {error!r:.70} in {Path(ours.filename).name}:{ours.lineno}")
            continue
        said = capsys.readouterr().err
        if status and (said.count("Error") != 1 or "ran out of memory" in said or len(said) > 3000):
            faults.append(f"{value[:20]}: {said[-100:]}")
    assert not faults, "\n".join(faults)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("key", [*WITH_VALUES, "metal", "transpose"])
def test_no_value_of_any_option_ends_in_a_traceback(capsys, key):
    scans = ["a.npy", "b.npy"] if key == "heights" else ["a.npy"]
    others = "" if key == "geometry" else "geometry: g.yaml"
    template = f"{others}\n{BESIDE.get(key, '')}\n{key}: VALUE"
    _check(capsys, template, "reconstruct", *scans, "-o", "v.npy", "--overwrite")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("key", GEOMETRY_KEYS)
def test_nor_does_that_of_a_geometry_key(capsys, key):
    template = f"geometry: g.yaml\nset:\n  {key}: VALUE"
    _check(capsys, template, "reconstruct", "a.npy", "-o", "v.npy", "--overwrite")


@pytest.mark.parametrize("key", ["match", "accept", "format", "settle", "patience", "again", "output"])
def test_nor_does_that_of_the_watchers_own(capsys, key):
    Path("in").mkdir()
    output = [] if key == "output" else ["-o", "out"]
    _check(capsys, f"{key}: VALUE", "watch", "in", "--once", *output)


def _aliases(levels, width):
    lines = [f"  a{level}: &a{level} [{','.join([f'*a{level - 1}'] * width)}]" for level in range(1, levels)]
    return "\n".join(["set:", "  a0: &a0 [1]", *lines])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("s.json", '{"set": {"a": ' + "[" * 900 + "]" * 900 + "}}"),
        ("s.yaml", _aliases(7, 9)),
        ("s.yaml", _aliases(150, 1)),
        ("s.yaml", f"geometry: g.yaml\nset:\n  ? {'a.' * 2000}a\n  : 1"),
    ],
    ids=["JSON", "wide aliases", "deep aliases", "dots"],
)
def test_deep_nesting_is_refused(lfbp, name, text):
    Path(name).write_text(text)
    lfbp("reconstruct", "a.npy", "--settings", name, "-o", "v.npy", refused="past the limit")


def test_so_is_a_keyword_that_holds_itself():
    keys = {}
    keys["detector"] = keys
    for keywords in ({"geometry": keys}, {"set": keys}, {"settings": {"match": keys}}):
        with pytest.raises(LfbpError, match="past the limit"):
            reconstruct("a.npy", "v.npy", **keywords)


def test_aliases_may_share_a_geometry_among_patterns():
    keys = {**CONE, "angles": np.linspace(0, 360, 3000).tolist()}
    lines = [f"geometry: &g {keys}", "match:", *(f"  part{number}*: {{geometry: *g}}" for number in range(10))]
    Path("s.yaml").write_text("\n".join(lines))
    assert read_settings("s.yaml")["match"]["part9*"]["geometry"] == keys


NAMES = [
    "100",
    "1e3",
    "auto",
    "{a}",
    "~",
    "~root",
    "a\xa0b",
    "a\u2212b",
    "\ufeffa",
    "NULL",
    "nUll",
    "09",
    "#a",
    "é 日",
]
if sys.platform == "linux":
    NAMES += [os.fsdecode(b"Pr\xfcfung"), "a\\b", "a\nb", "a\x85b", " a ", "a: b", "1:2:1", "\\uDCFC"]


@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_saved_paths_are_read_back_whatever_their_names(name):
    Path("lab", name).mkdir(parents=True)
    folder = str(Path("lab", name).resolve())
    settings = dict.fromkeys(("geometry", "flat", "dark", "beam_hardening", "model"), folder)
    settings["set"] = {"angles": folder}
    for file in ("lab/beside.yaml", "elsewhere/far.yaml", f"lab/{name}/within.yaml"):
        with quietly():  # pytest-xdist cannot pass on a log that holds such a name
            assert read_settings(write_settings(file, settings)) == settings


@given(st.text(st.characters()))
def test_any_text_is_read_back_as_it_was_written(text):
    Path("s.yaml").write_text(dump_yaml({"key": [text, {text: 1}]}), encoding="utf-8")
    assert read_yaml(Path("s.yaml")) == {"key": [text, {text: 1}]}
