"""`treeloop-observer`"""

from common.process.node_command import node_command
from observer.node import ObserverNode

main = node_command(ObserverNode, "Run the plant, its sensor and the encoder.")
