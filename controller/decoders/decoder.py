"""What all decoders share: the packets still in play, and the past that is settled."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from treeloop.common.coding.tree_code import EMPTY_DIGEST, TreeCode, extend_digest
from treeloop.common.limits import MAX_STEP


class Arrival(NamedTuple):
    """A packet, with its bit fields as integers."""

    step: int
    base: int
    bits: int
    erased: int


@dataclass
class Past:
    """The symbols of steps `start` to `end` − 1, which will never be revised."""

    start: int = 0
    end: int = 0
    history: int = 0
    digest: bytes = EMPTY_DIGEST


class Decoder(ABC):
    """Turns packets into `symbols`, the k source bits of each step.

    The *prefix* is the steps before the oldest one that is not decided, and the *lag* is the number
    of steps from there to the newest.
    """

    def __init__(self, code: TreeCode, max_memory: int, past: Past | None = None) -> None:
        self.code: Any = code  # each decoder knows its own kind
        self.past = past or Past()
        self.step = self.past.end - 1
        self.prefix = self.past.end  # every step before this one is decided
        self.packets: dict[int, Arrival] = {}
        self.symbols: dict[int, int] = {}
        self.offers: dict[int, tuple[int, ...]] = {}  # tentative ACKs: upto → symbols before it
        self.paths_lost = self.paths_regained = 0
        self.gave_up: str | None = None
        self.heard = MAX_STEP  # the newest step whose header has come
        self._max_memory = max_memory
        self._kept_from = self.past.end

    @property
    def lag(self) -> int:
        return self.step + 1 - self.prefix

    @abstractmethod
    def advance(self, step: int, arrivals: Iterable[Arrival]) -> int:
        """Take in all that arrived by `step`, and return the earliest step with news."""

    def acknowledge(self) -> tuple[int, bytes]:
        """Return the step before which the encoder may forget, and the digest that proves it."""
        return self.past.end, self.past.digest

    def forget(self) -> None:
        """Drop what the estimator has read and no later packet can refer to."""
        past, start = self.past, self.past.end - self._max_memory
        for step in range(self._kept_from, past.end):
            self.symbols.pop(step, None)
            if packet := self.packets.pop(step, None):
                start = max(start, packet.base)  # bases never fall
        self._kept_from = past.end
        if start > past.start:
            past.start = start
            past.history &= (1 << (past.end - start) * self.code.k) - 1

    def _admit(self, arrival: Arrival) -> bool:
        past = self.past
        if arrival.step < past.end or arrival.base < past.start or arrival.step in self.packets:
            return False
        self.packets[arrival.step] = arrival
        return True

    def _settle(self, symbol: int) -> None:
        past = self.past
        self.symbols[past.end] = symbol
        past.history = past.history << self.code.k | symbol
        past.digest = extend_digest(past.digest, symbol, self.code.k)
        past.end += 1

    def _settled_part(self, packet: Arrival) -> int:
        """Return the history that a packet encodes, with zeros for the steps not yet settled."""
        past, k = self.past, int(self.code.k)
        if packet.base >= past.end:
            return 0
        kept = past.history & ((1 << (past.end - packet.base) * k) - 1)
        return kept << (packet.step + 1 - past.end) * k

    def _open_steps(self, packet: Arrival) -> int:
        """Return how many of the steps that a packet encodes are not settled."""
        return packet.step + 1 - max(packet.base, self.past.end)
