"""`treeloop-controller`"""

from common.process.node_command import node_command

main = node_command("controller", "Run the decoder, the estimator and the control law.")
