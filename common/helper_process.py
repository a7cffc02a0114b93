"""How to start one of our modules in a Python of its own."""

import os
import sys
from pathlib import Path

import treeloop


def python_module(module: str, *arguments: str) -> tuple[list[str], dict[str, str]]:
    """Return the command and the environment, with which it imports what this process does."""
    command = [sys.executable or "", "-P", "-m", module, *arguments]
    # Ours is named outright too, since the working directory may have changed since it was found.
    searched = [*(Path(each).absolute() for each in sys.path), Path(treeloop.__file__).parents[1]]
    return command, os.environ | {"PYTHONPATH": os.pathsep.join(map(str, searched))}
