"""`treeloop-controller`"""

from treeloop.common.process.node_command import node_command

main = node_command("controller", "Run the decoder, the estimator and the control law.")
