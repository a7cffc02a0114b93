"""Lines that a terminal will not cut in the middle of a word."""

import os
import textwrap
from typing import TextIO


def wrapped(text: str, columns: int, indent: str = "") -> list[str]:
    """Return the lines of a paragraph. A word that is too long, such as a path, stays whole."""
    return textwrap.wrap(
        text, columns, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def terminal_width(stream: TextIO) -> int | None:
    """Return the width of the terminal that a stream goes to, or None for a pipe or a file."""
    try:
        return os.get_terminal_size(stream.fileno()).columns or None
    except (OSError, ValueError):
        return None


def fitted(text: str, stream: TextIO) -> str:
    """Return the text wrapped for the stream's terminal. In a pipe each line stays one line."""
    if (columns := terminal_width(stream)) is None:
        return text
    lines = []
    for line in text.split("\n"):
        indent = " " * (len(line) - len(line.lstrip()))
        lines += wrapped(line, columns, indent) if len(line) > columns else [line]
    return "\n".join(lines)
