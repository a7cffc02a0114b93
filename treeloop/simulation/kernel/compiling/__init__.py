"""Turning the kernel into machine code, quickly, and keeping that on disk.

All use of Numba's private members is in this folder. `pyproject.toml` bounds Numba's version for
that, and `tests/treeloop/simulation/test_compiling.py` tries each use.
"""
