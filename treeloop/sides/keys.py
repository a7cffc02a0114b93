"""The secret key that the two sides share. No message here may show it."""

import contextlib
import os
import secrets
import tempfile
from pathlib import Path
from typing import NamedTuple

from platformdirs import user_config_path

from treeloop.common.errors import InputError, RunError
from treeloop.common.files.text import read_text

KEY_BYTES = 32
VARIABLE = "TREELOOP_KEY"
_LARGEST_FILE_BYTES = 2**20


class Key(NamedTuple):
    secret: bytes
    origin: str  # where it is from, for messages

    def __repr__(self) -> str:
        return f"the key from {self.origin}"


def new_key() -> str:
    """Return a random key in hexadecimal."""
    return secrets.token_hex(KEY_BYTES)


def key_file() -> Path:
    return user_config_path("treeloop", appauthor=False) / "key"


def find_key(given: bytes | str | None) -> Key:
    """Return the given key, or that of the environment, or that of the user's file."""
    if given is not None:
        return _checked(given, "the argument key")
    if VARIABLE in os.environ:
        return _checked(os.environ[VARIABLE], VARIABLE)
    path = key_file()
    if not os.path.lexists(path):
        _make(path)
    return _checked(read_text(path, _LARGEST_FILE_BYTES), str(path))


def _checked(key: object, origin: str) -> Key:
    if isinstance(key, bytes) and len(key) > KEY_BYTES:  # a key file, read as bytes
        key = key.decode("latin-1")
    if isinstance(key, str):
        with contextlib.suppress(ValueError):
            key = bytes.fromhex(key)
    if not isinstance(key, bytes | bytearray | memoryview) or len(bytes(key)) != KEY_BYTES:
        raise InputError(
            f"{origin}: needs {KEY_BYTES} bytes, or {2 * KEY_BYTES} hexadecimal digits. "
            "`treeloop key` prints a new key"
        )
    return Key(bytes(key), origin)


def _make(path: Path) -> None:
    """Write a new key that only the user can read. Of two sides that try at once, one wins."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as file:
            print(new_key(), file=file, flush=True)
            os.fsync(file.fileno())
            with contextlib.suppress(FileExistsError):
                os.link(file.name, path)
    except OSError as error:
        raise RunError(
            f"cannot make the key file {path}: {error.strerror}. Set {VARIABLE} to what "
            "`treeloop key` prints"
        ) from None
