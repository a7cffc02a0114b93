"""The real nodes under a simulated clock and a simulated, faulty broker. A seed replays it all."""

import heapq
import logging
import random
from dataclasses import dataclass
from itertools import count

import numpy as np
from paho.mqtt.client import topic_matches_sub

from treeloop.channel.node import ChannelNode
from treeloop.common.errors import Rejected
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Command
from treeloop.controller.node import ControllerNode
from treeloop.observer.node import ObserverNode
from treeloop.runtime.monitor import MonitorNode

NODES = {"observer": ObserverNode, "channel": ChannelNode, "controller": ControllerNode}


@dataclass
class Faults:
    loss: float = 0.0
    duplication: float = 0.0
    straggling: float = 0.0  # the chance that a message is held up, and so overtaken
    longest_s: float = 0.0


class Network:
    def __init__(
        self, blueprint, seed=0, faults=None, roles=(*NODES, "monitor"), transit_s=1e-3, **options
    ):
        logging.getLogger("treeloop").setLevel(logging.ERROR)
        self.blueprint, self.options = blueprint, options
        self.rng, self.faults = random.Random(seed), faults or Faults()
        self.now_s, self.transit_s = 0.0, transit_s
        self.nodes = {}
        self.sent = []  # every message, as published
        self.blocks, self.summaries = [], []
        self.after_event = lambda: None
        self._lost_commands = ()
        self._queue, self._order = [], count()
        for role in roles:
            self.start(role)

    def start(self, role, name=None, blueprint=None):
        blueprint = blueprint or self.blueprint
        if role == "monitor":
            node = MonitorNode(blueprint, None, keep=False, **self.options)
            node.on_block.append(self.blocks.append)
            node.on_close.append(lambda summary, _: self.summaries.append(summary.to_dict()))
        else:
            node = NODES[role](blueprint, needs_monitor=True, **self.options)
        self.nodes[name or role] = node
        self.publish(node.connected(self.now_s))
        return node

    def kill(self, name, will=True):
        node = self.nodes.pop(name)
        if will:
            self.publish([node.will()])
        return node

    def publish(self, messages):
        for message in messages:
            self.sent.append(message)
            if not (isinstance(message, Command) and message.step in self._lost_commands):
                self.inject(message.topic, wire.encode(message))

    def lose_commands(self, *steps):
        self._lost_commands = steps

    def inject(self, topic, payload):
        # The monitor's view stays whole, so that it can judge what happened to the others.
        for name, node in self.nodes.items():
            if any(topic_matches_sub(pattern, topic) for pattern in node.subscriptions):
                faults, chance = Faults() if name == "monitor" else self.faults, self.rng.random
                for _ in range((chance() >= faults.loss) + (chance() < faults.duplication)):
                    held_s = (chance() < faults.straggling) * chance() * faults.longest_s
                    when_s = self.now_s + (self.transit_s + held_s)
                    event = (when_s, next(self._order), node, topic, payload)
                    heapq.heappush(self._queue, event)

    def run_until(self, condition, limit_s=600.0):
        """Gives whether the condition came true in time."""
        end_s = self.now_s + limit_s
        while not condition():
            living = [node for node in self.nodes.values() if not node.finished]
            node = min(living, key=lambda node: node.deadline_s, default=None)
            if node is None or self.now_s > end_s:
                return False
            if self._queue and self._queue[0][0] <= node.deadline_s:
                when_s, _, node, topic, payload = heapq.heappop(self._queue)
                self.now_s = max(self.now_s, when_s)
                if node not in living:
                    continue
                try:
                    self.publish(node.receive(wire.decode(topic, payload), self.now_s))
                except Rejected as reason:
                    node.reject(str(reason), self.now_s)
            else:
                self.now_s = max(self.now_s, node.deadline_s)
                self.publish(node.tick(self.now_s))
            if node.finished:
                self.publish(node.stop(self.now_s))
            self.after_event()
        return True

    def wait(self, seconds):
        self.run_until(lambda: False, seconds)

    def run_to_step(self, step):
        observer = self.nodes["observer"]
        assert self.run_until(lambda: observer.machine.step >= step or observer.outcome)

    def finish(self):
        """The summary of the next run to end."""
        ended = len(self.summaries)
        assert self.run_until(lambda: len(self.summaries) > ended), "the loop hangs"
        return self.summaries[-1]

    def column(self, name):
        columns = self.nodes["monitor"].recorder.recording.ledger.columns
        return columns.view(np.vstack([block.table for block in self.blocks]))[name]
