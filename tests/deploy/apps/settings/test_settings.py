import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import lfbp_deploy
import lfbp_train
from lfbp_core import LfbpError, load_geometry
from lfbp_core.plugins.registry import COMMANDS
from lfbp_deploy import read_settings, reconstruct, write_settings
from lfbp_deploy.options import command_line
from lfbp_deploy.options.command_line import arguments_for, as_typed
from lfbp_deploy.options.groups import all_options
from support import CONE, FAN, cluttered_scan, counts_of, write_yaml


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    """The scan is here, and the settings' own files in `lab`."""
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", counts_of(cluttered_scan(load_geometry(FAN), 9)))
    Path("lab").mkdir()
    write_yaml(Path("lab/geometry.yaml"), FAN)


@pytest.fixture
def volume(lfbp):
    def made(*flags, **stored):
        settings = ["--settings", write_yaml(Path("lab/s.yaml"), {"geometry": "geometry.yaml", **stored})]
        geometry = ["--geometry", "lab/geometry.yaml"]
        lfbp("reconstruct", "scan.npy", *(settings if stored else geometry), *flags, "-o", "v.npy", "--overwrite")
        return np.load("v.npy")

    return made


def test_a_file_gives_what_its_flags_give_from_the_command_and_from_python(volume):
    expected = volume(
        "--filter", "hann", "--center", 24, "--set", "source_origin=110", "--keep-zingers", "--bin", 2
    )
    assert not np.array_equal(expected, volume("--bin", 2))
    found = volume(filter="hann", center=24, set={"source_origin": 110}, keep_zingers=True, bin=2)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(np.load(reconstruct("scan.npy", "p.npy", settings="lab/s.yaml")), expected)


TV = {"method": "tv", "strength": 2, "iterations": 2}


@pytest.mark.parametrize(
    ("stored", "flags", "same_as"),
    [
        ({"filter": "hann", "cutoff": 0.5}, "--filter cosine", "--filter cosine --cutoff 0.5"),
        (TV, "--method fbp", ""),
        (TV, "--filter hann", "--filter hann"),
        (TV, "--strength 0.5", "--method tv --strength 0.5 --iterations 2"),
        ({"filter": "hann"}, "--method nesterov --iterations 2", "--method nesterov --iterations 2"),
        ({"model": "lost", "strength": 2}, "--filter hann", "--filter hann"),
        ({"skip_corners": True}, "--no-skip-corners", ""),
        ({"rings": 2}, "--no-rings", ""),
        ({"flat": "lost.tif"}, "--air 41000", "--air 41000"),
        ({"dtype": "uint16", "window": [0, 1]}, "--dtype float32", ""),
        ({"center": 20}, "--set detector.center=24", "--center 24"),
        (
            {"set": {"source_origin": 90, "angles.start": 1}},
            "--set source_origin=110",
            "--set source_origin=110 --set angles.start=1",
        ),
    ],
)
def test_a_flag_outranks_the_file_and_whatever_there_contradicts_it(volume, stored, flags, same_as):
    np.testing.assert_array_equal(volume(*flags.split(), **stored), volume(*same_as.split()))


def test_a_keyword_outranks_the_file_even_at_its_default(volume):
    stored = {"geometry": FAN, **TV, "skip_corners": True}
    found = reconstruct("scan.npy", "p.npy", settings=stored, method="fbp", skip_corners=False, center=None)
    np.testing.assert_array_equal(np.load(found), volume())


def test_saved_settings_move_with_their_folder_and_never_overwrite_by_themselves(lfbp, volume):
    expected = volume("--filter", "hann", "--center", 24, "--box", ":,4:20", "--save-settings", "lab/own.yaml")
    saved = {"geometry": "geometry.yaml", "center": 24, "filter": "hann", "box": ":,4:20"}
    assert yaml.safe_load(Path("lab/own.yaml").read_text()) == saved
    Path("lab").rename("moved")
    lfbp("reconstruct", "scan.npy", "--settings", "moved/own.yaml", "-o", "v.npy", refused="already exists")
    lfbp("reconstruct", "scan.npy", "--settings", "moved/own.yaml", "-o", "w.npy")
    np.testing.assert_array_equal(np.load("w.npy"), expected)


def test_settings_are_saved_only_if_they_work_and_replace_only_settings(lfbp):
    command = ["inspect", "scan.npy", "--geometry", "lab/geometry.yaml", "--save-settings"]
    lfbp(*command, "s.yaml", "--bin", 0, refused="--bin")
    assert not Path("s.yaml").exists()
    lfbp(*command, "s.yaml")
    lfbp(*command, "s.yaml")
    lfbp(*command, "s.yaml", "--bin", 2, refused="already exists")
    lfbp(*command, "s.yaml", "--bin", 2, "--overwrite")
    assert read_settings("s.yaml")["bin"] == 2
    lfbp(*command, "lab/geometry.yaml", "--overwrite", refused="is not a settings file")
    assert yaml.safe_load(Path("lab/geometry.yaml").read_text()) == FAN


def test_one_file_serves_every_command(lfbp):
    stored = {"geometry": "lab/geometry.yaml", "filter": "hann", "bin": 2, "samples": 1, "json": True, "slice": 0}
    file = ["--settings", write_yaml(Path("s.yaml"), {**stored, "once": True, "settle": 0, "format": "npy"})]
    said = lfbp("inspect", "scan.npy", *file)
    assert yaml.safe_load(said.out)["geometry"]["detector"]["shape"] == [1, 24]
    assert "no use for these settings: filter" in said.err
    lfbp("sweep", "scan.npy", "--center", "22:24:1", *file, "-o", "sweep.png")
    lfbp("simulate", "lab/geometry.yaml", *file, "-o", "pairs")
    assert len(list(Path("pairs").glob("*.projections.npy"))) == 1
    Path("scan.npy").rename("lab/scan.npy")
    lfbp("watch", "lab", *file, "-o", "out")
    assert lfbp_deploy.inspect("out/scan.npy")["settings"]["filter"] == "hann"
    with lfbp_deploy.open_scan("lab/scan.npy", settings="s.yaml") as scan:
        assert scan.shape[2] == 24
    for name in COMMANDS.offers():
        lfbp(name, "--settings", "lost.yaml", refused="Cannot read lost.yaml")


def test_training_takes_and_saves_settings():
    recipe = {"geometry": CONE, "data": {"samples": 1}, "training": {"steps": 1}}
    run = lfbp_train.train(recipe, "run", settings={"passes": 1, "filter": "hann"}, save_settings="t.yaml")
    assert lfbp_deploy.inspect(lfbp_train.export(run, settings={"output": "model"}))["passes"] == 1
    assert read_settings("t.yaml") == {"passes": 1}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("centre: 3", "no setting 'centre'. Did you mean 'center'"),
        ("kind: fan", "--geometry"),
        ("scan: other.npy", "not a setting"),
        ("", "is empty"),
        ("- bin", "key: value"),
        ("bin: 2\nbin: 3", "twice"),
        ("keep-zingers: true\nkeep_zingers: false", "twice"),
        ("bin: two", "`bin` takes a whole number"),
        ("metal: maybe", "True or False"),
        ("set: 3", "`set` takes"),
        ("model: [a]", "`model` takes a path"),
        ("match: 3", "PATTERN=FILE"),
        ("match: {a: {bins: 2}}", "under 'a': there is no setting 'bins'"),
    ],
)
def test_a_bad_file_gets_one_error(lfbp, text, words):
    Path("s.yaml").write_text(text)
    lfbp(
        "reconstruct",
        "scan.npy",
        "--geometry",
        "lab/geometry.yaml",
        "--settings",
        "s.yaml",
        "-o",
        "v.npy",
        refused=words,
    )


def test_python_values_are_saved_as_plain_ones():
    keywords = {"box": np.s_[2:4, :9], "geometry": load_geometry(FAN), "air": np.float32(2), "skip": range(3)}
    found = read_settings(write_settings("s.yaml", {**keywords, "overwrite": True, "method": "fbp"}))
    np.testing.assert_array_equal(load_geometry(found.pop("geometry")).vectors, keywords["geometry"].vectors)
    assert found == {"box": "2:4,:9", "air": 2.0, "skip": "0,1,2"}
    with pytest.raises(LfbpError, match="no keyword 'setting'"):
        reconstruct("scan.npy", "v.npy", setting="s.yaml")


EVERY_OPTION = {
    **{key: True for key, option in all_options().items() if option.default is False},
    **dict.fromkeys(("transpose", "sinograms", "plate", "preview"), False),
    **dict.fromkeys(("air", "dark", "paganin", "energy", "distance", "cutoff", "strength", "rings"), 0.5),
    **dict.fromkeys(("bin", "every", "iterations"), 2),
    **dict.fromkeys(("flat", "model"), "-a b'\"$c"),
    **dict.fromkeys(("crop", "box"), ":,3:9"),
    "geometry": FAN,
    "set": {"kind": "cone", "detector.shape": [2, 3]},
    "beam_hardening": {"scatter": 1e-5},
    "input": "inverted",
    "center": -1e-7,
    "heights": "-1,2",
    "skip": "3",
    "component_name": "-a b",
    "component_number": "007",
    "raw": "2x2:uint16",
    "method": "tv",
    "filter": "hann",
    "truncation": "none",
    "backend": "fast",
    "provider": "cpu",
    "dtype": "uint16",
    "window": [-1.0, 2.0],
    "unit": "um",
    "memory": "2GB",
    "scheduler": "here",
}


@given(st.sets(st.sampled_from(sorted(all_options()))))
def test_the_shown_command_gives_back_its_settings(lfbp, monkeypatch, keywords):
    settings, heard = {key: EVERY_OPTION[key] for key in sorted(keywords)}, {}
    monkeypatch.setattr(lfbp_deploy, "reconstruct", lambda *_, **options: heard.update(options), raising=False)
    monkeypatch.setattr(command_line.sys, "platform", "linux")
    lfbp(*shlex.split(as_typed(arguments_for("reconstruct", ["1"], {**settings, "output": "v.tif"})))[1:])
    unchanged = {key: value for key, value in read_settings(heard).items() if value != all_options()[key].default}
    assert unchanged == settings


def test_a_command_is_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(command_line.sys, "platform", "win32")
    typed = as_typed(["reconstruct", r"D:\scans\a&b", "--box", ":,1:2", "-o", "D:\\new parts\\", r"D:\v.tif"])
    assert typed == r'lfbp reconstruct "D:\scans\a&b" --box ":,1:2" -o "D:\new parts\\" D:\v.tif'
