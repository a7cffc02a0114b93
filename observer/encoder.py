"""The causal encoder, whose memory ACKs truncate."""

from collections import deque

from treeloop.common.coding.tree_code import EMPTY_DIGEST, TreeCode, extend_digest


class Encoder:
    """Encodes every step from `base` on.

    At `max_memory` steps the oldest one leaves unacknowledged. Packets name their base, so the
    decoder stays right; it only gets no more help with that step.
    """

    def __init__(self, code: TreeCode, max_memory: int) -> None:
        self._code = code
        self._max_memory = max_memory
        self._history = 0
        self._digest = EMPTY_DIGEST
        self._digests: deque[bytes] = deque()  # after each step in memory
        self.base = 0
        self.wrong_acks = 0  # since the last right one

    @property
    def memory(self) -> int:
        return len(self._digests)

    def encode(self, symbol: int) -> int:
        """Add the next step's symbol, and return that step's n coded bits."""
        k, digests = self._code.k, self._digests
        if len(digests) == self._max_memory:
            self._drop(1)
        self._history = self._history << k | symbol
        self._digest = extend_digest(self._digest, symbol, k)
        digests.append(self._digest)
        return self._code.encode(self._history, len(digests))

    def acknowledge(self, upto: int, digest: bytes) -> bool:
        """Forget the steps before `upto`, if the decoder's digest shows that it has them right."""
        count = upto - self.base
        if not 0 < count <= len(self._digests):
            return False
        if self._digests[count - 1] != digest:
            self.wrong_acks += 1
            return False
        self.wrong_acks = 0
        self._drop(count)
        return True

    def forget_before(self, upto: int) -> None:
        """Do the same for a decoder that cannot be wrong, and so sends no digest."""
        if 0 < upto - self.base <= len(self._digests):
            self._drop(upto - self.base)

    def _drop(self, count: int) -> None:
        for _ in range(count):
            self._digests.popleft()
        self.base += count
        self._history &= (1 << len(self._digests) * self._code.k) - 1

    def start_afresh(self) -> None:
        """Forget every step so far, decoded or not."""
        self._drop(len(self._digests))
        self._digest = EMPTY_DIGEST
