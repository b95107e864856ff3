"""How soon `lfbp gui` shows a change, in a real browser. Needs Chromium, the extra `dev`, and 6 GB of disk."""

import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median

import psutil
from playwright.sync_api import Page, expect, sync_playwright

from common import Table, run_studies
from lfbp_core.support.yaml_files import dump_yaml
from real_size import AIR, CONE, write_scan

_PAINTED = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


@contextmanager
def _page(folder: Path) -> Iterator[tuple[Page, psutil.Process]]:
    command = [sys.executable, "-m", "lfbp_deploy", "gui", folder, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, sync_playwright() as driver:
        try:
            page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            page.set_viewport_size({"width": 1366, "height": 768})
            page.goto(server.stdout.readline())
            yield page, psutil.Process(server.pid)
        finally:
            server.terminate()


def _enter(page: Page, label: str, value: object) -> None:
    (box := page.get_by_label(label, exact=True)).fill(str(value))
    box.press("Enter")


def _timed(page: Page, change: Callable[[], object], words: str) -> tuple[float, float]:
    """Seconds from the change until its first image is painted, and until its final one."""
    captions, start = (
        "[...document.querySelectorAll('.caption')].map((each) => each.textContent)",
        time.perf_counter(),
    )
    change()
    times = []
    for condition in ("true", "!text.includes('draft')"):
        page.wait_for_function(
            f"() => {captions}.some((text) => text.includes('{words}') && {condition})", timeout=1e5
        )
        page.evaluate(_PAINTED)
        times.append(time.perf_counter() - start)
    return times[0], times[1]


def preview(output: Path) -> Table:
    """1000 cone-beam views of 1000 x 1000, as TIFF files. Each change is made five times."""
    (output / "cone.yaml").write_text(dump_yaml(CONE), encoding="utf-8")
    if not (output / "cone").exists():
        write_scan(CONE, output / "cone")
    expect.set_options(timeout=1e5)
    with _page(output) as (page, server):
        page.get_by_role("button", name="cone/").click()
        page.get_by_text("Flat and dark fields").click()
        _enter(page, "Air level", AIR)
        _enter(page, "Geometry file", "cone.yaml")
        expect(page.locator(".drawing")).to_be_visible()
        first = _timed(page, page.get_by_role("button", name="Preview a slice").click, "centre")
        table: Table = [{"change": "the first preview", "final": first[1]}]
        choose = page.get_by_label("Filter", exact=True).select_option
        for level in (500, 650, 850):
            _enter(page, "Slice", level)
            _timed(page, partial(_enter, page, "Centre", 497), "centre 497")
            changes = {
                "axis": [(partial(_enter, page, "Centre", each), f"centre {each}") for each in range(498, 503)],
                "filter": [
                    (partial(choose, each), each)
                    for each in ("Hann", "Cosine", "Hamming", "Shepp-Logan", "Ram-Lak")
                ],
            }
            for name, trials in changes.items():
                shown, final = zip(*(_timed(page, *each) for each in trials), strict=True)
                row = {"change": f"{name}, slice {level}", "shown": median(shown), "slowest": max(shown)}
                table.append({**row, "final": median(final), "server MB": server.memory_info().rss // 10**6})
    return table


if __name__ == "__main__":
    run_studies(__doc__, [preview])
