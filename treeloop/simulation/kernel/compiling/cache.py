"""The compiled kernel on disk. A file that is damaged, stale or unwritable costs only a compile.

Numba's own cache would load a damaged file into the process, and it cannot read from a folder in
which it may not write, such as that of a Docker image.
"""

import contextlib
import hashlib
import os
from pathlib import Path

from treeloop.common.files.saving import replace_file

_CHECKSUM_BYTES = 32
_KEPT_FILES = 8  # one folder may serve several installations or kinds of processor


def folders() -> list[Path]:
    """Return where the kernel may be kept, the preferred place first."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    places = [Path(__file__).parents[1] / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # a user without a home
        places.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "treeloop"))
    return places


def read(key: str) -> bytes | None:
    """Return what was written under this key, or None if no folder has it whole."""
    for folder in folders():
        with contextlib.suppress(OSError):
            stored = (folder / _name(key)).read_bytes()
            checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if checksum == _checksum(key, code):
                return code
    return None


def write(key: str, code: bytes) -> OSError | None:
    """Keep the code in the first folder that takes it. If none does, return the first error."""
    errors = []
    for folder in folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            replace_file(folder / _name(key), _checksum(key, code) + code)
        except OSError as error:
            errors.append(error)
        else:
            _drop_the_oldest(folder)
            return None
    return errors[0]


def _name(key: str) -> str:
    return f"treeloop-kernel-{key[:16]}.nbc"


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _drop_the_oldest(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be doing the same
        files = sorted(folder.glob(_name("*")), key=lambda file: file.stat().st_mtime)
        for file in files[:-_KEPT_FILES]:
            file.unlink()
