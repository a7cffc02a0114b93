"""The channel among its peers."""

from typing import Any

from treeloop.channel.machine import Channel
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.follower import Worker


class ChannelNode(Worker):
    role = "channel"
    topics = ("coded", "ack", "order")

    def _begin(self, blueprint: Blueprint, run: str) -> Channel:
        return Channel(blueprint, run)

    def _status(self) -> dict[str, Any]:
        return {"merges": True}
