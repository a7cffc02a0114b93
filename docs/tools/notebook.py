"""Writes the tutorial as a notebook into the built site, whose pages and pictures it links to.

python -m docs.tools.notebook SITE
"""

import re
import sys
from pathlib import Path

import jupytext

from docs.tools.pages import DOCS, blocks

TUTORIAL = DOCS / "tutorial.md"


def notebook():
    """Return the tutorial without the output and the plots that its cells will make themselves."""
    text = TUTORIAL.read_text(encoding="utf-8")
    for block in blocks(TUTORIAL):
        if block.output:
            text = text.replace(f"\n```text\n{block.output}```\n", "", 1)
        if block.language == "python" and block.picture:
            text = re.sub(rf"\n!\[.*\]\({re.escape(block.picture)}\)\n", "", text)
    text = re.sub(r"\]\(([\w-]+)\.md", r"](\1.html", text).replace("](images/", "](_images/")
    # Commands are for a terminal, and one of them never ends. They stay text.
    book = jupytext.reads(text.replace("```sh\n", "```console\n"), fmt="md")
    book.metadata = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    return book


if __name__ == "__main__":
    jupytext.write(notebook(), Path(sys.argv[1], "tutorial.ipynb"))
