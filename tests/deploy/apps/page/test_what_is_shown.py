"""In a browser: what the page shows is what it uses, nothing entered is lost, and mistakes are caught at once."""

import re
import shutil
from contextlib import suppress

import numpy as np
import psutil
import pytest
import tifffile

from browsing import Operator, expect
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import read_settings, reconstruct, write_volume
from served import served
from support import CONE, cluttered_scan, counts_of, scanner_folder, write_yaml

VIEWS = cluttered_scan(load_geometry(CONE), 8)


@pytest.fixture
def lab(tmp_path):
    scanner_folder(tmp_path / "part", VIEWS)
    return tmp_path


def _preview(operator, scan="part/"):
    operator.press(scan)
    operator.press("Preview a slice")
    operator.sees("FBP, Ram-Lak · centre")


def _by_keys(operator, tool, *keys):
    operator.press(tool)
    expect(operator.page.locator("[aria-busy=true]")).to_have_count(0)
    for key in ("Enter", *keys, "Enter"):
        operator.field("Plane across z").press(key)


def _open_volume(operator, name):
    operator.go("Volume")
    operator.press("Open a volume…")
    operator.press(name)


def test_measurements_keep_their_slices_and_follow_a_volume_that_is_replaced(operator, lab):
    voxels = np.arange(12, dtype=np.float32)[:, None, None] * np.ones((24, 24), np.float32)
    write_volume(lab / "v.tif", voxels, CONE)
    _open_volume(operator, "v.tif")
    _by_keys(operator, "Region", "ArrowLeft")
    assert operator.fact("Mean") == "6 /mm"
    _by_keys(operator, "Distance", *["PageUp"] * 4, *["ArrowRight"] * 3)
    assert operator.fact("Distance") == "5 mm"
    expect(operator.page.get_by_text("6 /mm", exact=True)).to_have_count(0)
    operator.come_back()
    operator.go("Volume")
    operator.press("1: in z 6. Show it")
    assert operator.fact("Mean") == "6 /mm"
    marked = operator.picture("Plane across z")
    operator.press("Remove measurement 1")
    assert operator.picture("Plane across z") != marked

    operator.go("Jobs")
    write_volume(lab / "v.tif", 2 * voxels, merge(CONE, {"volume.voxel_size": 0.2}), overwrite=True)
    operator.go("Volume")
    operator.sees("voxels of 0.2 mm")
    expect(operator.page.locator(".measurement")).to_have_count(0)
    write_volume(lab / "v.tif", 3 * voxels, merge(CONE, {"volume.voxel_size": 0.5}), overwrite=True)
    operator.field("Plane across z").press("PageDown")
    operator.sees("voxels of 0.5 mm")


def test_one_setting_leaves_the_others_as_they_are(operator, lab):
    rolled = merge(CONE, {"angles.count": 60, "detector": {"shape": [48, 64], "pixel_size": 1.0, "roll": 2.0}})
    np.save(lab / "rolled.npy", cluttered_scan(load_geometry(rolled), 11))
    operator.press("rolled.npy")
    operator.field("Kind").select_option("cone")
    for label, value in (("Source to axis", 100), ("Source to detector", "200,0"), ("Pixel size", "1,0")):
        operator.enter(label, value)
    operator.enter("Other geometry", "angles.start=0,0; detector.slant=0")
    operator.command("angles.start=0")
    operator.holds("Pixel size", "1")
    assert "detector.pixel_size=1" in operator.command("detector.slant=0")
    operator.press("Preview a slice")
    operator.press("Find the axis")
    operator.command("--center auto")
    expect(operator.field("Roll")).to_have_attribute("placeholder", re.compile(r"^(1\.[89]|2)"))
    expect(operator.page.locator("[aria-busy=true]")).to_have_count(0)
    operator.enter("Centre", "31,6")
    operator.holds("Roll", re.compile(r"^(1\.[89]|2)"))

    operator.enter("Voxels z,y,x", "8:16,20:40")
    operator.enter("Slice", 10)
    operator.sees("All other options").click()
    operator.enter("Bin", 2)
    operator.holds("Voxels z,y,x", "4:8,10:20,:")
    operator.holds("Slice", "5")
    operator.field("Unit").select_option("cm")
    operator.field("Slice A").press("ArrowUp")
    operator.sees(re.compile(r"\d /cm$"))

    operator.field("Filter").select_option("Hann")
    operator.field("Method").select_option("FBP, denoised")
    operator.command("--denoise")
    operator.field("Method").select_option("FBP or FDK")
    operator.command("--filter hann")
    operator.go("Scan")
    expect(operator.page.locator("label", has_text="Pixel size")).to_contain_text("cm")


def test_two_sides_share_the_scan_and_only_a_button_chooses_one(operator, lab):
    tifffile.imwrite(lab / "open.tif", np.full((20, 32), 41000, np.uint16))
    _preview(operator)
    operator.press("Compare")
    operator.field("Filter").select_option("Hann")
    operator.go("Scan")
    operator.sees("Flat and dark fields").click()
    operator.enter("Flat field", "open.tif")
    expect(operator.page.locator("dt:text-is('Flat, dark') + dd")).to_have_text("yes, no")
    operator.go("Reconstruct")
    operator.field("Slice A").dblclick()
    assert "hann" in operator.command("--flat")
    operator.sees("Reconstruct with B")
    operator.press("Edit A")
    expect(operator.page.locator("#command")).not_to_contain_text("hann")
    operator.command("--flat")


def test_settings_go_to_another_scan_only_where_they_hold(operator, lab):
    shutil.copytree(lab / "part", lab / "twin")
    np.save(lab / "narrow.npy", VIEWS[:, :, 2:])
    reconstruct(lab / "part", lab / "v.tif")
    _preview(operator)
    operator.enter("Centre", 15.6)
    operator.field("Filter").select_option("Hann")
    operator.command("--filter")
    operator.go("Scan")
    operator.press("part/")
    operator.command("--center 15.6")
    operator.press("twin/")
    operator.press("Use the last scan's settings")
    operator.command("--center 15.6")
    operator.press("narrow.npy")
    operator.press("Use the last scan's settings")
    operator.sees("these were left out: Centre")
    operator.press("Close")
    operator.go("Reconstruct")
    assert "--center" not in operator.command("--filter hann")

    tifffile.imwrite(lab / "part/part00003.tif", counts_of(VIEWS[4]))
    _open_volume(operator, "v.tif")
    operator.press("Use its settings on its scan")
    operator.sees("is no longer the scan")


def test_a_file_keeps_what_the_page_has_no_control_for(operator, lab):
    rest = {"match": {"a*": {"bin": 2}}, "accept": ["blank-views"], "format": "nrrd", "settle": 3}
    write_yaml(lab / "s.yaml", {"center": 15, **rest})
    _preview(operator)
    operator.press("Load settings…")
    operator.press("s.yaml")
    operator.holds("Volume", "part-volume.nrrd")
    operator.enter("Centre", 15.5)
    operator.field("Format").select_option("dcm")
    expect(operator.field("Voxel type")).to_have_count(0)
    operator.field("Format").select_option("vgi")
    operator.press("Save settings…")
    operator.enter("Name", "s")
    operator.press("Replace")
    operator.sees("Saved as s.yaml.")
    assert read_settings(lab / "s.yaml") == {"center": 15.5, **rest, "format": "vgi"}


def test_a_restart_forgets_nothing_and_a_running_watcher_shows_what_it_uses(context, lab):
    (lab / "in").mkdir()
    write_yaml(lab / "s.yaml", {"filter": "hann", "settle": 0.1})
    watched = {"Scans arrive in": "in", "Volumes go to": "out", "Settings file": "s.yaml"}
    with served(lab) as server:
        operator = Operator(context, server.address)
        _preview(operator)
        operator.enter("Cut-off", 0.7)
        operator.enter("Slice", 3)
        operator.enter("Volume", "mine.tif")
        operator.press("Reconstruct")
        operator.sees("View the volume")
        operator.go("Watch")
        for label, value in watched.items():
            operator.enter(label, value)
        operator.page.get_by_role("button", name="Start watching").dblclick()
        operator.sees("Waiting for the first scan")
        write_yaml(lab / "s.yaml", {"filter": "cosine"})
        for label in watched:
            expect(operator.field(label)).to_be_disabled()
        assert operator.fact("Filter") == "hann"
        (lab / "in").rename(lab / "away")
        expect(operator.page.get_by_role("alert").filter(visible=True)).to_contain_text("Cannot read the folder")
        expect(operator.page.locator(".note.good")).to_have_count(0)
    with served(lab) as server:
        operator.come_back(server.address)
        operator.go("Watch")
        operator.sees("It stopped with the page")
        for label, value in watched.items():
            operator.holds(label, value)
        operator.go("Reconstruct")
        for label, value in (("Cut-off", "0.7"), ("Slice", "3"), ("Volume", "mine.tif")):
            operator.holds(label, value)
        operator.go("Jobs")
        operator.sees("FBP, Ram-Lak, cut-off 0.7 ·")
        reconstruct(lab / "part", lab / "mine.tif", overwrite=True)
        operator.sees("Its result has since been replaced.")
        expect(operator.page.get_by_role("button", name="View the volume")).to_have_count(0)
        operator.press("Clear those that have ended")
        operator.sees("No jobs yet")
    assert operator.faults == []


def test_mistakes_are_caught_at_once_and_in_the_pages_words(operator, lab):
    _preview(operator)
    alert = operator.page.get_by_role("alert").filter(visible=True)
    operator.enter("Centre", 15.5)
    for label, typed, words, kept in (
        ("Centre", "abc", "“Centre” takes a number", "15.5"),
        ("Voxels z,y,x", "5:99", "does not lie within the volume", ""),
        ("Hardening", "lost.yaml", "There is no", ""),
    ):
        operator.enter(label, typed)
        expect(alert).to_contain_text(words)
        expect(alert).not_to_contain_text("--")
        operator.holds(label, kept)
    operator.enter("Centre", "")
    expect(alert).to_have_count(0)
    for name, words in (("v.xyz", "names no format"), ("LIST.mhd", "LIST")):
        operator.enter("Volume", name)
        operator.press("Reconstruct")
        expect(operator.page.locator("dialog")).to_contain_text(words)
        operator.press("Close")
    operator.go("Train and qualify")
    operator.press("Qualify")
    operator.sees("Plain FBP would only be compared with itself")
    operator.press("Close")

    operator.go("Reconstruct")
    operator.enter("Volume", "v.tif")
    operator.field("Method").select_option("Least squares")
    operator.enter("Iterations", 10**7)
    operator.page.get_by_role("button", name="Reconstruct", exact=True).dblclick()
    operator.sees(re.compile(r"Iterating: 0%"))
    expect(operator.page.locator("article")).to_have_count(1)
    expect(operator.page.locator("dialog")).to_have_count(0)
    expect(operator.page.locator("article")).to_contain_text("running")
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if "lfbp_deploy.apps.cli.piped" in child.cmdline():
                child.kill()
    operator.sees("ended from outside")
    operator.press("Run again")
    expect(operator.page.locator("article")).to_have_count(2)


def test_every_scan_can_be_reached_and_an_error_goes_with_its_cause(operator, lab):
    (lab / "many").mkdir()
    for number in range(9):
        tifffile.imwrite(lab / f"many/scan{number}.tif", counts_of(VIEWS))
    header = (lab / "part/part.pca").rename(lab / "header")
    (lab / "part/part.pca").write_text("[Geometry]\nFDD=broken")
    operator.press("part/")
    expect(operator.page.get_by_role("alert").filter(visible=True)).to_have_count(2)
    header.replace(lab / "part/part.pca")
    operator.press("Try again")
    operator.sees("Magnification")
    expect(operator.page.get_by_role("alert").filter(visible=True)).to_have_count(0)
    operator.press("Stack another…")
    operator.press("many/")
    operator.press("scan8.tif")
    operator.press("Remove part")
    assert operator.command("scan8.tif")[1:] == [(lab / "many/scan8.tif").as_posix()]


def test_an_analysis_shows_its_verdict_and_leads_to_each_pore(operator, lab):
    keys = merge(CONE, {"volume.shape": [40, 48, 48], "detector.shape": [80, 80]})
    z, y, x = np.ogrid[:40, :48, :48]
    solid = (abs(z - 20) < 16) & (abs(y - 24) < 19) & (abs(x - 24) < 19)
    voxels = np.clip(np.sqrt((z - 13) ** 2 + (y - 30) ** 2 + (x - 18) ** 2) - 2.5, 0, 1) * solid
    write_volume(lab / "v.tif", voxels + np.random.default_rng(0).normal(0, 0.04, voxels.shape), keys)
    write_yaml(lab / "limits.yaml", {"largest_pore": "2 mm"})
    _open_volume(operator, "v.tif")
    operator.enter("Limits file", "limits.yaml")
    operator.press("Analyse")
    operator.page.get_by_role("row", name="pore").click()
    operator.sees("reject")
    for axis, index in zip("zyx", ("13", "30", "18"), strict=True):
        operator.holds(f"Plane {axis}", index)
    expect(operator.page.locator("[aria-busy=true]")).to_have_count(0)
    reddest = """(canvas) => {
        const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
        return data.some((red, at) => at % 4 === 0 && red > 200 && data[at + 1] < 150 && data[at + 2] > 100);
    }"""
    for axis in "zyx":
        operator.picture(f"Plane across {axis}")
        assert operator.field(f"Plane across {axis}").evaluate(reddest)
    with operator.context.expect_page() as opened:
        operator.page.get_by_role("link", name="Open the report").filter(visible=True).click()
    expect(opened.value.locator("body")).to_contain_text("v.tif")
    write_volume(lab / "v.tif", 1.0 * solid, keys, overwrite=True)
    operator.go("Jobs")
    operator.go("Volume")
    expect(operator.page.get_by_role("row", name="pore")).to_have_count(0)
