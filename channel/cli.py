"""`treeloop-channel`"""

from treeloop.common.process.node_command import node_command

main = node_command("channel", "Run the link that damages the coded bits and the ACKs.")
