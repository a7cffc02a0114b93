"""The controller among its peers."""

from common.blueprint import Blueprint
from common.follower import Worker
from controller.machine import Controller


class ControllerNode(Worker):
    role = "controller"
    topics = ("received", "resume")

    def _begin(self, blueprint: Blueprint, run: str) -> Controller:
        return Controller(blueprint, run)
