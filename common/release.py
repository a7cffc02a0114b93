"""Which release of treeloop this is, for telling a peer or a cluster's worker of another."""

import hashlib
from functools import cache
from importlib import import_module
from pathlib import Path

from treeloop import __version__

_FOLDERS = ("", ".common", ".observer", ".channel", ".controller")


def sources(package: str, pattern: str) -> list[Path]:
    """Return the files of one of our packages that match the pattern, wherever it is installed."""
    found = Path(import_module(package).__path__[0]).glob(pattern)
    return sorted(filter(Path.is_file, found))  # an editor's lock is no file


@cache
def release() -> str:
    """Return the version and a hash of the sources, as in 0.3.0+3fa2c1d0.

    The hash tells two checkouts of one version apart. It is the same for a checkout on any system
    and for the wheel that is built from it.
    """
    files = (file for folder in _FOLDERS for file in sources(f"treeloop{folder}", "**/*.py"))
    texts = {file.read_bytes().replace(b"\r\n", b"\n") for file in files}
    return f"{__version__}+{hashlib.sha256(b''.join(sorted(texts))).hexdigest()[:8]}"
