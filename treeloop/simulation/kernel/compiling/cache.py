"""The compiled kernel on disk. A file that is damaged, stale or unwritable costs only a compile.

Numba's own cache would load a damaged file into the process, and it cannot read from a folder in
which it may not write, such as that of a Docker image.
"""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

from treeloop.common.files.saving import replace_file

_CHECKSUM_BYTES = 32
_KEPT_FILES = 8  # one folder may serve several installations or kinds of processor


def folder() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("treeloop"))


def read(key: str) -> bytes | None:
    """Return what was written under this key, or None if that is not there whole."""
    try:
        stored = (folder() / _name(key)).read_bytes()
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return code if checksum == _checksum(key, code) else None


def write(key: str, code: bytes) -> None:
    """Keep the code, or raise `OSError`."""
    folder().mkdir(parents=True, exist_ok=True)
    replace_file(folder() / _name(key), _checksum(key, code) + code)
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = sorted(folder().glob(_name("*")), key=lambda file: file.stat().st_mtime)
        for file in files[:-_KEPT_FILES]:
            file.unlink()


def _name(key: str) -> str:
    return f"treeloop-kernel-{key[:16]}.nbc"


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
