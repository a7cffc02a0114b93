"""What stands in for a decoder that fell too far behind, until the encoder starts afresh."""

from collections.abc import Iterable

from treeloop.common.coding.tree_code import TreeCode
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past


class IdleDecoder(Decoder):
    """Every step is settled without a symbol, so the estimator predicts, and keeps nothing."""

    def __init__(self, code: TreeCode, since: int, lag: int) -> None:
        super().__init__(code, 1, Past(since, since))
        self._lag = lag

    @property
    def lag(self) -> int:
        return self._lag

    def advance(self, step: int, arrivals: Iterable[Arrival]) -> int:
        changed = min(step, self.step + 1)
        self.step, self.prefix, self.past.end = step, step + 1, step + 1
        return changed

    def forget(self) -> None:
        pass
