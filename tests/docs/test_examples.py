"""Every block of the manual runs, in the order of its page, and prints what the page shows."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import nbclient
import pytest
from matplotlib import pyplot as plt

import treeloop
from docs.tools.notebook import TUTORIAL, notebook
from docs.tools.pages import DOCS, PAGES, blocks, run_python
from treeloop.runtime.broker import free_port

ROOT = DOCS.parent
NUMBER = r"\d+(?:[.,]\d+)*"
# Later options win, so these shorten whatever a block asks for, and keep it off the usual ports.
# Compose only checks its files here: tests/integration/test_compose.py starts the stack.
SHORTEN = """
treeloop() {
    case $1 in
        run | monitor) command treeloop "${@/--forever/--port=0}" --steps 8 --port 0 ;;
        simulate | compare) command treeloop "$@" --steps 8 --runs 1 ;;
        margins) command treeloop "$@" --runs 2 ;;
        sweep) command treeloop "$@" --steps 8 --codes 2 --workers 1 ;;
        *) command treeloop "$@" ;;
    esac
}
for node in observer channel controller; do
    eval "treeloop-$node() { command treeloop-$node \\"\\$@\\" --steps 8; }"
done
make() {
    case $1 in
        -C) MAKEFLAGS= command make "$@"; return ;;
        run) arguments="--steps 8 --port 0 --out $PWD/made" ;;
        test) arguments="-n 0 -p no:cacheprovider tests/common/test_streams.py" ;;
    esac
    MAKEFLAGS= command make -C "$ROOT" -o .venv/has-run -o .venv/has-dev -o .venv/has-docs "$@" \\
        BIN="$BIN" ARGS="$arguments" SITE="$PWD/site" DOCS="$PWD/docs"
}
docker-compose() {
    (cd "$ROOT" && $(type -P docker-compose || echo docker compose) "${@/#up/config}")
}
"""


def run_shell(script):
    """Returns what it prints. Whatever it leaves running in the background is ended."""
    for port in ("1883", "47800"):
        script = script.replace(port, str(free_port()))
    folder = Path(sys.executable).parent
    ours = {"PATH": f"{folder}:{os.environ['PATH']}", "BIN": str(folder), "ROOT": str(ROOT)}
    with Path("out").open("w") as out, Path("log").open("w") as log:
        options = {"stdout": out, "stderr": log, "env": os.environ | ours}
        shell = subprocess.Popen(["bash", "-ec", script], start_new_session=True, **options)
    try:
        assert shell.wait(900) == 0, Path("out").read_text() + Path("log").read_text()
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    return Path("out").read_text()


def assert_same(printed, shown):
    """The words must be equal. Figures may differ a little, since machines round differently."""

    def figures(text):
        return [float(each.replace(",", "")) for each in re.findall(NUMBER, text)]

    assert re.sub(NUMBER, "#", printed).split() == re.sub(NUMBER, "#", shown).split(), printed
    for found, wanted in zip(figures(printed), figures(shown), strict=True):
        size = min(wanted, abs(wanted - 1))  # of a penalty, what counts is how far it is from 1
        assert found == pytest.approx(wanted, abs=max(0.011, 0.05 * size)), printed


def has_compose():
    probe = "docker-compose version || docker compose version"
    return subprocess.run(["bash", "-c", probe], capture_output=True).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_each_block_runs_and_prints_what_the_page_shows(page, need, request, full_effort):
    shutil.copytree(ROOT / "examples", "examples")
    names = {}
    for block in blocks(page):
        if "docker-compose" in block.text:
            need("docker", has_compose(), "Docker Compose is not installed")
        if "make -C" in block.text:
            need("compilers", shutil.which("cc"), "no C compiler is installed")
        if "make pictures" in block.text:
            request.getfixturevalue("chromium")
        if block.language == "python":
            printed = run_python(block.text, names)
            assert block.output or not printed, "the page must show what this prints"
        elif block.language == "sh":
            printed = run_shell(block.text if block.output else SHORTEN + block.text)
        elif block.language == "toml":  # its first line is a comment with the file's name
            path = Path(block.text.split()[1])
            path.write_text(block.text, encoding="utf-8")
            assert treeloop.simulate(path).summary["verdict"] == "completed"
        elif block.language == "c":
            header = (ROOT / "treeloop/firmware/runtime/treeloop_plant.h").read_text()
            assert all(f" {name}(" in header for name in re.findall(r"treeloop_\w+", block.text))
        else:  # Sphinx runs its directives, and test_new_kinds.py the additions to the source
            is_addition = (block.language, page.name) == ("py", "development.md")
            assert block.language.startswith("{") or is_addition, "no test runs this block"
        if block.output:
            assert_same(printed, block.output)
    plt.close("all")


@pytest.mark.slow
def test_the_tutorial_runs_as_a_notebook():
    book, shown = notebook(), [each for each in blocks(TUTORIAL) if each.language == "python"]
    nbclient.execute(book, cwd=".", timeout=900)
    cells = [cell for cell in book.cells if cell.cell_type == "code"]
    for cell, block in zip(cells, shown, strict=True):
        printed = "".join(each.text for each in cell.outputs if each.get("name") == "stdout")
        assert_same(printed, block.output or "")
        has_plot = any("image/png" in each.get("data", {}) for each in cell.outputs)
        assert has_plot == bool(block.picture)
    assert not any("Result(" in cell.source for cell in book.cells), "old output is left in"
