"""`treeloop-channel`"""

from channel.node import ChannelNode
from common.process.node_command import node_command

main = node_command(ChannelNode, "Run the link that damages the coded bits and the ACKs.")
