"""A user's class as the channel."""

import numpy as np

from treeloop.common.arrays import pack_bits, unpack_bits
from treeloop.common.errors import RunError
from treeloop.common.links.link import Link
from treeloop.common.scenario.plugins import UsersCode, instantiate
from treeloop.common.streams import derive_seed


class CustomChannel:
    """Takes the place of a link's own losses, in the engine and live."""

    def __init__(self, link: Link, seed: int) -> None:
        self._model = instantiate("channel", link.settings, ("transmit",))
        self._n, self._may_flip = link.n, link.settings.flips
        self._seed = derive_seed(seed, "channel")

    def damage(self, step: int, bits: int) -> tuple[int, int]:
        """Return the masks of the bits that the user's class erases, and that it flips."""
        sent = unpack_bits(bits, self._n).astype(np.int8)
        with UsersCode("channel"):
            rng = np.random.default_rng([self._seed, step])
            received = np.asarray(self._model.transmit(step, sent.copy(), rng))
            if received.shape != sent.shape or not np.isin(received, (-1, 0, 1)).all():
                raise ValueError(f"transmit() must return {self._n} values, each 0, 1 or −1")
        flipped = pack_bits(received == 1 - sent)
        if flipped and not self._may_flip:
            raise RunError(
                "channel.class flipped a bit, which the erasure decoder would believe. "
                'Set channel.kind = "bsc"'
            )
        return pack_bits(received == -1), flipped
