"""Which release of treeloop this is, for telling a peer or a cluster's worker of another."""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[1]
_PACKAGES = ("common", "observer", "channel", "controller", "treeloop")
_VERSION = r'__version__ = "(.+)"'


@cache
def release() -> str:
    """Return the version and a hash of the sources, as in 0.2.0+3fa2c1d0.

    The hash tells two checkouts of one version apart. The version is read as the build reads it,
    since a node must not import `treeloop`.
    """
    files = (file for package in _PACKAGES for file in (_ROOT / package).rglob("*.py"))
    sources = hashlib.sha256()
    for file in sorted(filter(Path.is_file, files), key=Path.as_posix):  # not an editor's lock
        sources.update(file.read_bytes().replace(b"\r\n", b"\n"))
    top = (_ROOT / "treeloop" / "__init__.py").read_text(encoding="utf-8")
    return f"{re.findall(_VERSION, top)[0]}+{sources.hexdigest()[:8]}"
