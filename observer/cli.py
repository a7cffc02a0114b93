"""`treeloop-observer`"""

from treeloop.common.process.node_command import node_command

main = node_command("observer", "Run the plant, its sensor and the encoder.")
