"""Reading users' files: a size limit, then whatever encoding the file shows."""

import codecs
import logging
from pathlib import Path

from treeloop.common.errors import InputError

_log = logging.getLogger("treeloop")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit_bytes: int) -> bytes:
    """Return a file's bytes. Raises `InputError` if it is unreadable or over the limit."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit_bytes
            data = b"" if too_large else file.read(limit_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if too_large or len(data) > limit_bytes:
        raise InputError(f"{path} is larger than the limit of {limit_bytes // 2**20} MiB")
    return data


def read_text(path: Path, limit_bytes: int) -> str:
    return decode_text(read_bytes(path, limit_bytes))


def decode_text(data: bytes) -> str:
    """Return the text, with a plain newline for every kind of line end and no end-of-file mark."""
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        # A legacy code page. Keys and numbers are ASCII in all of them; only labels can suffer.
        _log.warning("a file is not in UTF-8; its names and comments are read as Windows-1252")
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:256]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) // 4:
        return "utf-16-be"
    return "utf-8"


def excerpt(value: object, length: int = 40) -> str:
    """Return a user's value, short and on one line, for an error message."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 1] + "…"
