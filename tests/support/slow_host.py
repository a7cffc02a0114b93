"""The real nodes under a simulated clock, on a host where their work takes time."""

import heapq
from collections import defaultdict
from dataclasses import dataclass

import treeloop
from tests.support.network import Network
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Received


def gentle(settings, steps):
    """A plant sampled at 1 kHz, that a few steps of delay do not upset."""
    noise = {"kind": "uniform", "bound": 0.01}
    base = {"plant.A": 1.0, "plant.B": 0.1, "plant.dt": 1e-3, "code.n": 15, "code.k": 5}
    base |= {"plant.process_noise": noise, "plant.measurement_noise": noise}
    base |= {"controller.estimator": "source-aided", "controller.horizon": 16}
    return treeloop.load("scalar", base | settings, steps=steps)


@dataclass(frozen=True)
class Work:
    """What a node's turn costs. Each has a core of its own, and so has the broker."""

    turn_s: float = 0.0  # whenever it has something to say; the broker's is for each message
    step_s: float = 0.0  # for each step that the controller is told of


class SlowHost(Network):
    """A node that becomes free takes all that has come meanwhile, as it does in the shell."""

    def __init__(self, blueprint, work, transit_s=1e-4, **options):
        self.work = defaultdict(Work, work)
        self.free_s = defaultdict(float)
        self._inboxes = defaultdict(list)
        super().__init__(blueprint, transit_s=transit_s, **options)

    def stall(self, name, seconds):
        self.free_s[self.nodes[name]] = self.now_s + seconds

    def inject(self, topic, payload):
        now_s = self.now_s
        if turn_s := self.work["broker"].turn_s:
            self.now_s = self.free_s["broker"] = max(now_s, self.free_s["broker"]) + turn_s
        super().inject(topic, payload)
        self.now_s = now_s

    def _next_turn_s(self, node):
        inbox = self._inboxes[node]
        return max(
            self.now_s, self.free_s[node], min([node.deadline_s, *(e[0] for e in inbox[:1])])
        )

    def run_until(self, condition, limit_s=600.0):
        end_s = self.now_s + limit_s
        while not condition():
            while self._queue:
                event = self._queue.pop()
                heapq.heappush(self._inboxes[event[2]], event)
            living = [node for node in self.nodes.values() if not node.finished]
            node = min(living, key=self._next_turn_s, default=None)
            if node is None or self.now_s > end_s:
                return False
            self.now_s = self._next_turn_s(node)
            self._turn(node)
            self.after_event()
        return True

    def _turn(self, node):
        now_s, inbox, waiting = self.now_s, self._inboxes[node], []
        while inbox and inbox[0][0] <= now_s:
            waiting.append(wire.decode(*heapq.heappop(inbox)[3:]))
        out = node.receive_all(waiting, now_s)
        if node.deadline_s <= now_s and not node.finished:
            out += node.tick(now_s)
        if node.finished:
            out += node.stop(now_s)
        work = self.work[node.role]
        steps = sum(1 + len(each.earlier) for each in waiting if isinstance(each, Received))
        self.now_s = self.free_s[node] = now_s + bool(out) * work.turn_s + steps * work.step_s
        self.publish(out)
        self.now_s = now_s
