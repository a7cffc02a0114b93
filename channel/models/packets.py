"""How a step's bits are cut into packets. The last packet may be shorter."""

import numpy as np
from numpy.typing import NDArray

from common.arrays import pack_bits
from common.links.directions import Direction


class Packets:
    def __init__(self, direction: Direction) -> None:
        self._of_bit = np.arange(direction.n) // direction.twin.packet_bits
        self.count = int(self._of_bit[-1]) + 1

    def mask(self, lost: NDArray[np.bool_]) -> int:
        """The bits of the lost packets."""
        return pack_bits(lost[self._of_bit])
