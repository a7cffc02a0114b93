"""Reading users' files: a size limit, then whatever encoding the file shows."""

import gzip
import io
import logging
import zlib
from codecs import BOM_UTF8
from pathlib import Path

import chardet

from treeloop.common.errors import InputError

# Those in which editors, shells and spreadsheets save. Keys and numbers are ASCII in any other code
# page too. With more to choose from, a lone ° can be taken for half of a Chinese character.
_ENCODINGS = ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_log = logging.getLogger("treeloop")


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


def unzipped(data: bytes, limit_bytes: int) -> bytes:
    """Return what a gzip file holds, and any other file as it is."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit_bytes + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("is a gzip file that is damaged or cut off") from None
    if len(data) > limit_bytes:
        raise InputError(f"unpacks to more than the limit of {limit_bytes // 2**20} MiB")
    return data


def read_text(path: Path, limit_bytes: int) -> str:
    return decode_text(read_bytes(path, limit_bytes))


def decode_text(data: bytes) -> str:
    """Return the text, with a plain newline for every kind of line end and no end-of-file mark."""
    data = data.removeprefix(BOM_UTF8)  # even if a program that knows no UTF-8 has added to it
    # A logger that loses power can leave zeros at the end. Up to three belong to a wide character.
    written = data[: (len(data.rstrip(b"\0")) + 3) // 4 * 4]
    found = chardet.detect(written, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)
    text = data.decode(found["encoding"] or "utf-8", errors="replace")
    if found["encoding"] == "Windows-1252" and not text.isascii():
        _log.warning("a file is not in UTF-8; its names and comments are read as Windows-1252")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def excerpt(value: object, length: int = 40) -> str:
    """Return a user's value, short and on one line, for an error message."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 1] + "…"
