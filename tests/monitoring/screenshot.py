"""Retakes docs/page.png, the demo during its outage: `python -m tests.monitoring.screenshot`."""

import re
import subprocess
from contextlib import contextmanager

from tests.monitoring.browser import chromium
from tests.monitoring.tools import ROOT
from tests.service.harness import STREAMID, environment


@contextmanager
def running_demo():
    """Gives the address that the demo printed."""
    with subprocess.Popen([STREAMID, "demo"], env=environment(), stdout=subprocess.PIPE, text=True) as demo:
        try:
            yield next(found[1] for text in demo.stdout if (found := re.search(r"live at (\S+)", text)))
        finally:
            demo.kill()


if __name__ == "__main__":
    with chromium() as browser, running_demo() as url:
        page = browser.new_page(viewport={"width": 1200, "height": 760})
        page.goto(url)
        page.wait_for_selector("#map .wire.dead", timeout=120_000)
        page.screenshot(path=ROOT / "docs/page.png", full_page=True)
