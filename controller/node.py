"""The controller among its peers."""

from typing import Any

from common.blueprint import Blueprint
from common.follower import Follower
from controller.machine import Controller


class ControllerNode(Follower):
    role = "controller"
    topics = ("received", "resume")

    def __init__(self, blueprint: Blueprint, **options: Any) -> None:
        super().__init__(blueprint, **options)
        self._begin(blueprint, "")  # a user's class that cannot be built fails now, not mid-run

    def _begin(self, blueprint: Blueprint, run: str) -> Controller:
        return Controller(blueprint, run)
