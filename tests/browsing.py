"""An operator at the page, in a headless browser."""

import re
import shlex
from functools import cached_property

import pytest

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect
expect.set_options(timeout=60_000)


class Operator:
    def __init__(self, context, address):
        self.context, self.address, self.faults = context, address, []
        context.set_default_timeout(60_000)
        context.on("weberror", lambda error: self.faults.append(error.error))
        context.on("dialog", lambda dialog: self.faults.append(dialog.message))
        context.on("request", lambda sent: self.address[:22] in sent.url or self.faults.append(sent.url))

    @cached_property
    def page(self):
        """It opens at first use, after the test has written its files."""
        page = self.context.new_page()
        page.goto(self.address)
        return page

    def come_back(self, address=None):
        """In a new tab, and perhaps to a server that was started again."""
        self.page.wait_for_function("async () => (await import('./static/state.js')).isKept()")
        self.page.close()
        self.address = address or self.address
        del self.page

    def go(self, screen):
        self.page.get_by_role("link", name=screen, exact=True).click()

    def press(self, name):
        within = self.page.locator("dialog") if self.page.locator("dialog").count() else self.page
        words = re.escape(name).replace("/", r"\/")
        within.get_by_role("button", name=re.compile(f"^{words}( ?(scan|volume|model|YAML))?$")).click()

    def field(self, label):
        return self.page.get_by_label(label, exact=True).filter(visible=True)

    def enter(self, label, value):
        """By keys, since Firefox reports no change of a field that a script has filled."""
        self.field(label).click()
        self.page.keyboard.press("ControlOrMeta+a")
        self.page.keyboard.press("Delete")
        self.page.keyboard.type(f"{value}\n")

    def holds(self, label, value):
        expect(self.field(label)).to_have_value(value)

    def sees(self, text):
        expect(found := self.page.get_by_text(text).filter(visible=True).first).to_be_visible()
        return found

    def fact(self, name):
        return self.page.locator(f"dt:text-is('{name}') + dd").filter(visible=True).first.inner_text()

    def command(self, words):
        expect(line := self.page.locator("#command[aria-busy=false]")).to_contain_text(words)
        return shlex.split(line.inner_text().replace("\\", "/"))[1:]

    def drag(self, label, start, end):
        box = self.field(label).bounding_box()
        for (x, y), then in ((start, self.page.mouse.down), (end, self.page.mouse.up)):
            self.page.mouse.move(box["x"] + box["width"] / 2 + x, box["y"] + box["height"] / 2 + y, steps=3)
            then()

    def picture(self, label):
        self.page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        return self.field(label).evaluate("(canvas) => canvas.toDataURL()")

    def open_the_pin(self):
        self.press("pin/")
        self.press("views.tif")
        self.go("Reconstruct")
        self.press("Load settings…")
        self.press("Up")
        self.press("pin.yaml")
        self.sees("FBP, Ram-Lak · centre 85.7")
