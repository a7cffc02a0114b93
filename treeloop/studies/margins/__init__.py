"""How much worse the link may get before the loop no longer holds."""

from treeloop.studies.margins.answer import Margins
from treeloop.studies.margins.study import margins

__all__ = ["Margins", "margins"]
