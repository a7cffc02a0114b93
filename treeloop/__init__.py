"""An unstable plant, controlled over a bad link through an anytime-reliable tree code.

Everything public is reached from here; `docs/tutorial.md` is the guide. `__init__.pyi` lists the
names. They load on first use, so that a process pays only for what it needs.
"""

from pathlib import Path

import lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# In a checkout, `common` and the nodes lie beside this folder, and symbolic links lead to them.
# On Windows, Git leaves a plain file in the place of each link.
if Path(__file__).with_name("common").is_file():
    __path__.append(str(Path(__file__).parents[1]))
