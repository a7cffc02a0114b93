"""Lines that a terminal will not cut in the middle of a word."""

import os
import re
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
    except (AttributeError, OSError, ValueError):  # a closed stream is None
        return None


def continued(command: str, columns: int | None) -> str:
    """Return a shell command in lines that end in backslashes, so that it can be copied whole."""
    if columns is None or len(command) <= columns:
        return command
    lines = [""]
    for word in re.findall(r"""\s*(?:'[^']*'|"[^"]*"|\S)+""", command):
        if lines[-1] and len(f"{lines[-1]}{word} \\") > columns:
            lines.append(" ")
        lines[-1] += word
    return " \\\n".join(lines)


def fitted(text: str, stream: TextIO) -> str:
    """Return the text wrapped for the stream's terminal. In a pipe each line stays one line.

    An indented key or comment is there to be pasted.
    """
    if (columns := terminal_width(stream)) is None:
        return text
    lines = []
    for line in text.split("\n"):
        if len(line) <= columns or re.match(r" +(\w+ =|#) ", line):
            lines.append(line)
        else:
            lines += wrapped(line, columns, indent=" " * (len(line) - len(line.lstrip())))
    return "\n".join(lines)
