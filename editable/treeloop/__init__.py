"""Stands in for the checkout's `treeloop` after `pip install --editable`, and loads that.

The top of the checkout cannot go on Python's path in the usual way: its `common` and `tests`
would hide the folders of those names in other projects.
"""

import sys
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path

spec = PathFinder.find_spec("treeloop", [str(Path(__file__).parents[2])])
sys.modules["treeloop"] = module_from_spec(spec)
spec.loader.exec_module(sys.modules["treeloop"])
