"""The controller among its peers."""

from common.planning.blueprint import Blueprint
from common.protocol.follower import Worker
from controller.machine import Controller


class ControllerNode(Worker):
    role = "controller"
    topics = ("received", "resume")

    def _begin(self, blueprint: Blueprint, run: str) -> Controller:
        return Controller(blueprint, run)
