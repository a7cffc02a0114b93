"""Our internal packages have everyday names, which a user's own files can take."""

import importlib.util
import sys
from pathlib import Path

_PACKAGES = ("common", "observer", "channel", "controller")


def check_not_shadowed() -> None:
    """Raise `ImportError` if a user's file would be imported in place of one of our packages."""
    root = Path(__file__).resolve().parent.parent
    if sys.argv[:1] == ["-m"] and "treeloop" in sys.orig_argv and not sys.flags.safe_path:
        # `python -m treeloop` is one of our commands, and wants nothing from the working directory.
        sys.path.append(sys.path.pop(0))
    for name in _PACKAGES:
        spec = importlib.util.find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve().parent != root / name:
            raise ImportError(
                f"{spec.origin} shadows treeloop's own package {name!r}. Rename that file, or "
                "start Python with -P so that it does not search this directory first"
            )
