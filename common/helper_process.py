"""How to start one of our modules in a Python of its own."""

import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path

import treeloop


def python_module(module: str, *arguments: str) -> tuple[list[str], dict[str, str]]:
    """Return the command and the environment, with which it imports what this process does."""
    command = [sys.executable or "", "-P", "-m", module, *arguments]
    searched = [str(Path(each).absolute()) for each in sys.path]
    if not PathFinder.find_spec("treeloop", searched):  # it was in an earlier working directory
        searched.append(str(Path(treeloop.__file__).parents[1]))
    return command, os.environ | {"PYTHONPATH": os.pathsep.join(searched)}
