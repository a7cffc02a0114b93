"""Makes the tutorial's plots, and the screenshots of the dashboard. Needs Chromium.

python -m docs.tools.pictures DOCS

The other plots come from `treeloop reproduce`, and from the `compare` above its picture.
"""

import contextlib
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

from docs.tools.pages import DOCS, blocks, run_python

TREELOOP = [sys.executable, "-m", "treeloop"]


def tutorial_plots(docs: Path) -> None:
    """Run the tutorial, which also leaves its scenarios in the working folder."""
    names = {}
    for block in blocks(DOCS / "tutorial.md"):
        if block.language == "python":
            run_python(block.text, names)
            if block.picture:
                names["figure"].savefig(docs / block.picture, dpi=90)


@contextlib.contextmanager
def dashboard(scenario: str):
    """Yield the page of a live run, once it has a full window of steps."""
    command = [*TREELOOP, "run", scenario, "--steps=0", "--forever", "--port=0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        try:
            address = next(filter(None, (re.search(r"http://\S+", line) for line in run.stderr)))[0]
            with sync_playwright() as playwright:
                chromium = shutil.which("chromium") or shutil.which("chromium-browser")
                browser = playwright.chromium.launch(executable_path=chromium)
                page = browser.new_page(viewport={"width": 1200, "height": 900})
                page.set_default_timeout(120_000)
                page.goto(address)
                page.locator("#step", has_text=re.compile(r"[2-9]\d\d")).wait_for()
                yield page
        finally:
            run.send_signal(signal.SIGINT)
            run.communicate()


def save_down_to(page, title: str, path: Path) -> None:
    """Save the page from its top to the end of the card with this title."""
    card = page.locator(".card", has=page.get_by_role("heading", name=title)).bounding_box()
    top = {"x": 0, "y": 0, "width": 1200, "height": card["y"] + card["height"] + 8}
    page.screenshot(path=path, clip=top, full_page=True)


def screenshots(images: Path) -> None:
    with dashboard("demo") as page:
        page.locator("#rival-scheme", has_text="k = 7").wait_for()
        cut_until_only_the_rival_falls(page)
        save_down_to(page, "Decoding lag", images / "dashboard.png")
    with dashboard("fixed.toml") as page:
        page.locator("#push-size").fill("0.05")
        page.locator("#push").click()
        page.wait_for_timeout(2500)
        save_down_to(page, "angle (rad)", images / "tutorial-dashboard.png")


def cut_until_only_the_rival_falls(page) -> None:
    """That happens in about six of ten outages."""
    for _ in range(20):
        page.locator("#outage").click()
        for _ in range(60):
            page.wait_for_timeout(100)
            if page.evaluate("state.rival?.fallen && !state.lost"):
                page.wait_for_timeout(600)
                return
    raise RuntimeError("the block code survived 20 outages")


if __name__ == "__main__":
    docs = Path(sys.argv[1]).resolve()
    (docs / "images").mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        tutorial_plots(docs)
        screenshots(docs / "images")
