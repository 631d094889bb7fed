import contextlib
import shutil

import pytest
from playwright.sync_api import sync_playwright

DESKTOP, PHONE = {"width": 1280, "height": 800}, {"width": 360, "height": 740}


@contextlib.contextmanager
def opened(path):
    """The page in headless Chromium. It must raise or log no error, and ask for nothing but itself."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not chromium:
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=chromium) as browser:
        page, errors, requests = browser.new_page(offline=True, viewport=DESKTOP), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        yield page
        assert (errors, requests) == ([], [path.as_uri()])


def unfold(page):
    page.evaluate("document.querySelectorAll('details').forEach(section => section.open = true)")


def figures_shown(page):
    """The first screen's table: each row's cells, by its label."""
    rows = page.locator("#figures tbody tr").evaluate_all("rows => rows.map(r => [...r.cells].map(c => c.textContent))")
    return {label: [cell.replace("\xa0", " ") for cell in cells] for label, *cells in rows}


def assert_opens_plainly(page):
    """The first screen decides, the rest is folded, and nothing overflows a phone's width even when unfolded."""
    for part in ("#verdict", "#figures", "#chief-assumptions"):
        box = page.locator(part).bounding_box()
        assert box["y"] + box["height"] <= DESKTOP["height"], part
    assert page.locator("#chief-assumptions li").count() == 3
    assert "=?" not in page.locator("body").inner_text()
    assert page.locator("details[open]").count() == 0
    page.set_viewport_size(PHONE)
    unfold(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
    assert page.locator("#figures").evaluate("table => table.scrollWidth <= table.parentElement.clientWidth")
    page.set_viewport_size(DESKTOP)
