"""The plant's end of the link, whether MQTT or a real link carries its messages."""

from collections.abc import Iterable, Sequence

import numpy as np

from treeloop.common.arrays import times
from treeloop.common.planning.scheme import Scheme
from treeloop.common.protocol.messages import Fresh
from treeloop.observer.actuator import Actuator
from treeloop.observer.encoder import Encoder
from treeloop.observer.floats import FloatPacker
from treeloop.observer.quantizer import Quantizer


class PlantEnd:
    """Quantizer, encoder and actuator. Measurements become bits, and commands become inputs."""

    def __init__(self, scheme: Scheme, forced_ages: Iterable[tuple[int, int]] = ()) -> None:
        """To repeat a recording, `forced_ages` has the steps whose commands were late."""
        floats, self._every = scheme.floats, scheme.every
        self.actuator = Actuator(scheme, forced_ages)
        self.quantizer = FloatPacker(scheme.model, floats) if floats else Quantizer(scheme)
        self.encoder = Encoder(scheme.sent_code(), scheme.code.encoder_memory)
        self.symbol = 0  # the newest
        self._all_ones = (1 << scheme.code.k) - 1  # as floats, not a number
        self.fresh: Fresh | None = None  # the last fresh start, while packets still encode its step
        self._afresh: tuple[float, ...] | None = None
        self._feedthrough = scheme.model.D if scheme.model.D.any() else None

    def start_afresh(self, mean: tuple[float, ...]) -> None:
        """Begin anew with the next packet, taking `mean` for the state at the one before it."""
        self._afresh = mean

    def skip(self, step: int) -> None:
        """Pass a step of which nothing is known, and leave the quantizer as it is."""
        if step % self._every == 0:
            self.encoder.encode(self._all_ones)

    def encode(self, y: Sequence[float] | None, step: int) -> int:
        """Return the n bits for a measurement without D u, or 0 at a step between two packets.

        Without a measurement, the sensor's prediction stands in for it.
        """
        quantizer, encoder = self.quantizer, self.encoder
        if step % self._every:
            quantizer.pass_over(y, step, self.actuator.driving)
            return 0
        if self._afresh is not None:
            self.fresh, self._afresh = Fresh(step=step // self._every, mean=self._afresh), None
            encoder.start_afresh()
            quantizer.start_afresh(np.array(self.fresh.mean))
        self.symbol = quantizer.quantize(y, step, self.actuator.driving)
        bits = encoder.encode(self.symbol)
        if self.fresh and encoder.base > self.fresh.step:
            self.fresh = None
        return bits

    def fed_through(self, y: Sequence[float], sign: int) -> list[float]:
        """Return y ± D u. A real sensor shows y with D u, and the symbols are made without it."""
        if self._feedthrough is None:
            return list(y)
        acting = np.array(self.actuator.acting)
        total: list[float] = (y + sign * times(self._feedthrough, acting)).tolist()
        return total
