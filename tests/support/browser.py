"""Real Chromium, driven by Playwright."""

import contextlib
import os
import shutil
from pathlib import Path

import pytest

from support.accessibility import accessibility_faults, scrolls_sideways

DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 375, "height": 740}
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-first-run",
    "--disable-quic",
    "--no-proxy-server",
]


def _find_chromium(playwright):
    names = [os.environ["ALIQUOT_CHROMIUM"]] if os.environ.get("ALIQUOT_CHROMIUM") else None
    for name in names or [
        "chromium",
        "chromium-browser",
        "google-chrome",
        playwright.chromium.executable_path,
    ]:
        if found := shutil.which(name):
            return Path(found)
    return None


@contextlib.contextmanager
def running_browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        program = _find_chromium(playwright)
        if program is None:
            stop = pytest.fail if os.environ.get("ALIQUOT_REQUIRE_BROWSER") == "1" else pytest.skip
            stop(
                "The web pages were not tested in a browser: no Chromium was found. Install it, run "
                "`playwright install chromium`, or set ALIQUOT_CHROMIUM to its path."
            )
        with contextlib.closing(playwright.chromium.launch(executable_path=program, args=_QUIET)) as browser:
            yield browser


def look_at(page, name):
    """Check the page at both widths. Where ALIQUOT_SCREENSHOTS names a folder, their pictures go there."""
    for label, size in {"desktop": DESKTOP, "phone": PHONE}.items():
        page.set_viewport_size(size)
        if folder := os.environ.get("ALIQUOT_SCREENSHOTS"):
            page.screenshot(path=Path(folder, f"{name}-{label}.png"), full_page=True)
        assert not scrolls_sideways(page), (name, label)
    assert accessibility_faults(page) == [], name
