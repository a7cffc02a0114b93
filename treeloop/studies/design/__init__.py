"""Can this link stabilize this plant, at what cost, and with which scheme?"""

from treeloop.studies.design.answer import Design
from treeloop.studies.design.study import design
from treeloop.studies.design.verdicts import Option

__all__ = ["Design", "Option", "design"]
