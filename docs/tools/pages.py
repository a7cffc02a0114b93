"""The manual's examples, as its tools and the tests read and run them."""

import ast
import asyncio
import contextlib
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

DOCS = Path(__file__).parents[1]
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
_FENCED = re.compile(r"^```([^\n]*)\n(.*?)^```\n", re.S | re.M)


class Block(NamedTuple):
    language: str
    text: str
    output: str | None  # the `text` block right below it, which is what it prints
    picture: str | None  # the picture right below that, which is what it draws


def blocks(page: Path) -> list[Block]:
    """Return the page's fenced blocks. One that shows another's output is part of that one."""
    text, found, end = page.read_text(encoding="utf-8"), [], 0
    while match := _FENCED.search(text, end):
        shown = _FENCED.match(text, match.end() + 1)
        shown = shown if shown and shown[1] == "text" else None
        end = (shown or match).end()
        picture = re.match(r"\n!\[.*\]\((.+)\)", text[end:])
        found.append(Block(match[1], match[2], shown and shown[2], picture and picture[1]))
    return found


def run_python(code: str, names: dict[str, Any]) -> str:
    """Run a block as a notebook would, which allows `await` anywhere. Return what it prints."""
    compiled = compile(code, "<example>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if waiting := eval(compiled, names):
            asyncio.run(waiting)
    return printed.getvalue()
