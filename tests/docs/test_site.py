"""The site that `make docs` builds, in a real browser and without a network."""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from docs.tools.pages import DOCS

pytestmark = pytest.mark.slow


def build(source):
    command = [sys.executable, "-m", "sphinx", "--quiet", "--fail-on-warning", source, "site"]
    return subprocess.run(command, capture_output=True, text=True)


def test_each_page_stands_alone_and_the_search_finds_an_argument(chromium):
    built = build(DOCS)
    assert built.returncode == 0, built.stderr
    requests, errors = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_context(offline=True).new_page()
        page.on("request", lambda request: requests.append(urlsplit(request.url)))
        page.on("pageerror", lambda error: errors.append(str(error)))
        for source in DOCS.glob("*.md"):
            page.goto(Path("site", f"{source.stem}.html").resolve().as_uri())
            assert page.evaluate("[...document.images].every((image) => image.naturalWidth)")
            prose = " ".join(page.locator("article p").all_inner_texts())
            assert not re.search(r"\*\*\w|\]\(|`\w", prose), f"raw Markdown in {source.name}"
        page.goto(Path("site/api.html").resolve().as_uri())
        simulate = page.locator("dl.function", has=page.locator('[id="treeloop.simulate"]'))
        expect(simulate).to_contain_text(re.compile(r"whole_trace\s+– run as many steps"))
        page.goto(Path("site/search.html").resolve().as_uri() + "?q=whole_trace")
        expect(page.locator("#search-results")).to_contain_text("Python API")
        browser.close()
    assert errors == []
    assert {request.scheme for request in requests} == {"file"}
    assert all(Path(unquote(request.path)).exists() for request in requests)


def test_a_broken_link_anchor_or_picture_fails_the_build():
    shutil.copytree(DOCS, "docs")
    shutil.copy(DOCS.parent / "README.md", ".")
    broken = "[a](no-page.md) [b](time.md#no-anchor) [c](vectors/no-file.json) ![d](no-picture.png)"
    with Path("docs/idea.md").open("a", encoding="utf-8") as page:
        page.write(f"\n{broken}\n")
    built = build("docs")
    assert built.returncode != 0
    for name in ("no-page", "no-anchor", "no-file", "no-picture"):
        assert name in built.stderr
