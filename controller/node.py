"""The controller among its peers."""

from collections.abc import Iterable

from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.follower import Worker
from treeloop.common.protocol.messages import Message
from treeloop.controller.machine import Controller


class ControllerNode(Worker):
    role = "controller"
    topics = ("received", "resume")

    def _begin(self, blueprint: Blueprint, run: str) -> Controller:
        return Controller(blueprint, run)

    def receive_all(self, waiting: Iterable[Message], now_s: float) -> list[Message]:
        try:
            return super().receive_all(waiting, now_s)
        except InputError as another_code:
            self.fail(another_code)
            return []
