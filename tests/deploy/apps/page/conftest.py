import os
import shutil

import pytest

from served import served


@pytest.fixture(scope="package")
def browser():
    """Chromium, or the program that LFBP_TEST_BROWSER names, which may be Firefox."""
    playwright = pytest.importorskip("playwright.sync_api")
    program = os.environ.get("LFBP_TEST_BROWSER") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("there is no chromium on the path, and LFBP_TEST_BROWSER names none")
    with playwright.sync_playwright() as driver:
        if "firefox" in program.lower():
            yield driver.firefox.launch(executable_path=program, channel="moz-firefox")
        else:
            yield driver.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-webgl"])


@pytest.fixture
def context(browser):
    with browser.new_context(viewport={"width": 1366, "height": 657}) as context:
        yield context


@pytest.fixture
def operator(context, lab):
    from browsing import Operator

    with served(lab) as server:
        yield (one := Operator(context, server.address))
        assert one.page.evaluate("[innerWidth, innerHeight]") == one.page.evaluate(
            "[document.body.scrollWidth, document.body.scrollHeight]"
        )
        assert one.faults == []
        one.page.close()
