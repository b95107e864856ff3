"""The operator's main flows, in a headless Chromium, on a real scan of a dense pin in a light holder."""

import os
import re
import shutil

import numpy as np
import pytest
import tifffile

from browsing import expect
from lfbp_deploy import inspect, read_settings, write_settings
from support import write_yaml

READING = {"geometry": "pin/geometry.yaml", "flat": "pin/flat.tif", "dark": "pin/dark.tif"}
MARKUP = "&lt;i&gt; 'x'" if os.name == "nt" else "<img src=x onerror=alert(1)> 'x'"


@pytest.fixture
def lab(data, tmp_path):
    shutil.copytree(data / "pin", tmp_path / "pin", copy_function=shutil.copyfile).chmod(0o755)
    write_yaml(tmp_path / "pin.yaml", {**READING, "center": 85.7, "set": {"detector.pixel_size": 0.5}})
    return tmp_path


def test_from_a_scan_to_the_volume_of_the_command_that_is_shown(operator, lab, lfbp):
    operator.press("pin/")
    operator.press("views.tif")
    operator.sees("geometry.yaml lies beside the scan")
    operator.sees("because there is a flat field")
    expect(operator.page.get_by_alt_text("The sources, the detector")).to_be_visible()
    assert operator.fact("Flat, dark") == "yes, yes"
    expect(operator.page.get_by_role("row", name="Centre")).to_contain_text(re.compile(r"79\.5\s*85\.[5-9]"))
    operator.press("Preview a slice")
    operator.sees(re.compile(r"centre 85\.[5-9]"))

    operator.enter("Centre", 85.2)
    operator.field("Centre").press("ArrowUp")
    operator.sees(re.compile(r"centre 85\.7$"))
    operator.press("Compare")
    expect(operator.page.get_by_text(re.compile(r"centre 85\.7$"))).to_have_count(2)
    operator.field("Slice B").press("+")
    operator.enter("White", 0.02)
    assert operator.picture("Slice A") == operator.picture("Slice B")
    operator.field("Filter").select_option("Hann")
    operator.sees("FBP, Hann")
    assert operator.picture("Slice A") != operator.picture("Slice B")
    operator.enter("Cut-off", -1)
    expect(operator.page.get_by_role("alert").filter(visible=True)).to_contain_text("cut")
    operator.enter("Cut-off", "0,8")
    operator.sees("FBP, Hann, cut-off 0.8")

    operator.press("Draw")
    operator.drag("Slice A", (-90, -60), (90, 60))
    shown = operator.command("--box")
    operator.press("Reconstruct with B")
    operator.sees("Reconstruct views.tif")
    operator.come_back()
    operator.go("Jobs")
    operator.press("View the volume")
    operator.sees("fbp, hann")
    lfbp(*shown[:-1], lab / "typed.tif")
    volume = tifffile.imread(shown[-1])
    np.testing.assert_array_equal(volume, tifffile.imread(lab / "typed.tif"))
    assert volume.shape[0] == 135
    assert volume.shape[2] / volume.shape[1] == pytest.approx(1.5, abs=0.08)

    operator.press("Use its settings on its scan")
    assert operator.command("--cutoff 0.8")[-1].endswith("views-volume-2.tif")
    operator.enter("Volume", shown[-1])
    for answer, jobs in (("Keep it", 1), ("Replace", 2)):
        operator.go("Reconstruct")
        operator.press("Reconstruct")
        operator.sees("already exists")
        operator.press(answer)
        expect(operator.page.locator("article")).to_have_count(jobs)
    operator.sees("Its result has since been replaced.")
    expect(operator.page.get_by_role("button", name="View the volume")).to_have_count(1)
    np.testing.assert_array_equal(tifffile.imread(shown[-1]), volume)


def test_an_option_that_a_warning_names_leads_to_its_control(operator, lab):
    views = tifffile.imread(lab / "pin/views.tif")
    views[40] = tifffile.imread(lab / "pin/dark.tif")
    tifffile.imwrite(lab / "pin/views.tif", views)
    operator.open_the_pin()
    operator.sees("[blank-views]")
    operator.page.locator("button.option").filter(has_text="Keep blank views", visible=True).click()
    expect(operator.field("Keep blank views")).to_be_focused()
    operator.page.keyboard.press("Space")
    operator.command("--keep-blank-views")


def test_a_volume_is_measured_by_keyboard_and_its_text_stays_text(operator, lab, lfbp):
    scan = shutil.copy(lab / "pin/views.tif", lab / f"{MARKUP}.tif")
    flags = ["--settings", lab / "pin.yaml", "--set", "angles.stop=30", "--box", "60:70"]
    lfbp("reconstruct", scan, *flags, "-o", output := lab / f"v {MARKUP}.npy")
    operator.sees("Open a scan")
    operator.page.keyboard.press("Alt+4")
    operator.page.get_by_role("button", name="Open a volume…").press("Enter")
    operator.page.locator("dialog").get_by_role("button", name=output.name).press("Enter")
    operator.sees("The views cover only")
    assert operator.fact("Scan") == scan.name
    assert operator.command("inspect")[1] == output.as_posix()
    expect(operator.page.locator("[aria-busy=true]")).to_have_count(0)

    volume, plane = np.load(output), operator.field("Plane across z")
    plane.press("PageDown")
    operator.sees(f"y 80, x 80: {volume[6, 80, 80]:.4g} /mm")
    for tool, keys in (
        ("Distance", ["Shift+ArrowDown"] * 3 + ["Shift+ArrowLeft"] * 4),
        ("Region", ["Shift+ArrowUp", "ArrowRight"]),
    ):
        operator.press(tool)
        for key in ("Enter", *keys, "Enter"):
            plane.press(key)
        if tool == "Distance":
            assert operator.fact("Distance") == "25 mm"
    found = [float(operator.fact(name).split()[0]) for name in ("Mean", "Deviation")]
    assert found == pytest.approx([volume[6, 100:111, 40:42].mean(), volume[6, 100:111, 40:42].std()], rel=1e-3)


def test_calibrating_queueing_cancelling_and_qualifying(operator, lab):
    operator.open_the_pin()
    operator.enter("Centre", 70)
    operator.press("Calibrate")
    operator.sees("Calibrated.")
    operator.sees(re.compile(r"centre 85\.[5-9]"))
    assert "--center" not in operator.command("views-calibrated.yaml")

    operator.field("Method").select_option("Least squares")
    operator.enter("Iterations", 10**7)
    operator.sees(re.compile(r"Iterating: 0%, .* h left"))
    operator.press("Stop")
    operator.sees("The preview was stopped.")
    operator.enter("Voxels z,y,x", "40:44,40:120,40:120")
    operator.press("Reconstruct")
    operator.sees(re.compile(r"Iterating: 0%, .* left"))
    operator.go("Reconstruct")
    operator.field("Method").select_option("FBP or FDK")
    operator.field("Filter").select_option("Hann")
    operator.enter("Cut-off", 0.2)
    operator.enter("Voxels z,y,x", "100:116,40:120,40:120")
    operator.go("Train and qualify")
    operator.press("Qualify")
    expect(operator.page.get_by_label("Qualify on views.tif")).to_contain_text("waiting")
    operator.page.get_by_label("Reconstruct views.tif").get_by_role("button", name="Cancel").click()
    operator.sees("cancelled")
    with operator.context.expect_page() as opened:
        operator.page.get_by_role("link", name="Open the report").click()
    expect(opened.value.locator("body")).to_contain_text("Qualification of the hann filter on views.tif")
    expect(opened.value.locator("body")).to_contain_text("FAIL.")
    assert not list(lab.rglob("*volume*"))


def test_a_model_is_trained_and_then_previewed(operator, lab):
    operator.open_the_pin()
    operator.sees("All other options").click()
    for label, value in (("Crop", "100:104"), ("Bin", 4), ("Use one view in", 3)):
        operator.enter(label, value)
    operator.go("Train and qualify")
    operator.page.get_by_label("A filter, for few views").check()
    operator.press("Train")
    operator.sees("Training:")
    operator.press("Cancel")
    operator.press("Resume")
    operator.go("Train and qualify")
    operator.holds("Model to test", f"pin{os.sep}views-model")
    operator.field("Model to test").focus()
    assert "qualify" in operator.command("--model")
    operator.go("Jobs")
    operator.press("Use the model")
    operator.sees("Model views-model, bin 4 · centre 85.7")
    assert inspect(lab / "pin/views-model")["reading"]["every"] == 3


def test_saved_settings_serve_a_watcher_whose_doubts_and_failures_show(operator, lab):
    operator.open_the_pin()
    operator.enter("Voxels z,y,x", "60:66")
    operator.press("Save settings…")
    operator.enter("Name", "saved")
    operator.sees("Saved as saved.yaml.")
    saved = read_settings(lab / "pin/saved.yaml")
    assert (saved["center"], saved["box"]) == (85.7, "60:66")
    write_settings(lab / "watch.yaml", {**saved, "settle": 0.2, "patience": 1})
    (lab / "in").mkdir()
    operator.go("Watch")
    for label, value in (("Scans arrive in", "in"), ("Volumes go to", "out"), ("Settings file", "watch.yaml")):
        operator.enter(label, value)
    operator.press("Start watching")
    operator.sees("Waiting for the first scan")
    views = tifffile.imread(lab / "pin/views.tif")
    for name, scan in (
        ("good", views),
        (MARKUP, views * (np.arange(91) != 9)[:, None, None]),
        ("short", views[:50]),
    ):
        np.save(lab / f"in/{name}.npy", scan)
    for state in ("1 done", "1 doubtful", "1 failed"):
        operator.sees(state)
    doubtful = operator.page.get_by_label(f"{MARKUP}.npy")
    expect(doubtful).to_contain_text("blank")
    expect(doubtful.get_by_alt_text("Preview")).not_to_have_js_property("naturalWidth", 0)
    operator.press("Stop watching")
    operator.sees("Not running.")
