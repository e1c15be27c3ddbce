"""A page in Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.monitoring.browser import chromium

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Fails the test if the page throws, breaks its own policy, draws a NaN or reaches for another host."""
    page, faults = browser.new_page(viewport={"width": 1366, "height": 768}), []
    page.set_default_timeout(60_000)

    def note(message):
        # A 401 and a stopped server are the tests' own doing.
        expected = re.search("Failed to (load resource|fetch)", message.text)
        if message.type in ("error", "warning") and not expected:
            faults.append(message.text)

    page.on("console", note)
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request))
    yield page
    page.close()
    assert faults == []
