"""`treeloop-controller`"""

from common.process.node_command import node_command
from controller.node import ControllerNode

main = node_command(ControllerNode, "Run the decoder, the estimator and the control law.")
