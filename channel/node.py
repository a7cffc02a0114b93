"""The channel among its peers."""

from typing import Any

from channel.machine import Channel
from common.blueprint import Blueprint
from common.follower import Follower


class ChannelNode(Follower):
    role = "channel"
    topics = ("coded", "ack")

    def __init__(self, blueprint: Blueprint, **options: Any) -> None:
        super().__init__(blueprint, **options)
        self._begin(blueprint, "")  # a user's class that cannot be built fails now, not mid-run

    def _begin(self, blueprint: Blueprint, run: str) -> Channel:
        return Channel(blueprint, run)
