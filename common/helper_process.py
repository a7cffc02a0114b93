"""How to start one of our modules in a Python of its own."""

import os
import sys
from pathlib import Path


def python_module(module: str, *arguments: str) -> tuple[list[str], dict[str, str]]:
    """Return the command and the environment, with which it imports what this process does."""
    # -P keeps a controller.py in the working directory from being taken for ours.
    command = [sys.executable or "", "-P", "-m", module, *arguments]
    # The working directory may have changed since it was searched, so ours is named outright.
    searched = [Path(__file__).parents[1], *filter(os.path.isabs, sys.path)]
    return command, os.environ | {"PYTHONPATH": os.pathsep.join(map(str, searched))}
