"""Notices an observer with another code, also one that does not send its settings.

Where bits are only erased, those that arrive are true. So the decoded steps, encoded again, must
give the very same bits.
"""

from treeloop.common.errors import InputError
from treeloop.common.planning.blueprint import Blueprint
from treeloop.controller.decoders.decoder import Decoder

_CHECKED_PACKETS = 64  # another code shows at once
_MISFITS = 3  # one forged or damaged message must not end the run


class CodeCheck:
    """Looks at the first packets that the decoder is done with."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, self._misfits = blueprint, 0
        can_tell = blueprint.code_traits.has_memory and not blueprint.flips
        self._left = _CHECKED_PACKETS if can_tell else 0

    def look_at(self, decoder: Decoder) -> None:
        """Raise `InputError` if the bits are of another code. Call it before `Decoder.forget`."""
        past, k = decoder.past, self._blueprint.k
        for packet in decoder.packets.values() if self._left > 0 else ():
            if past.start <= packet.base and packet.step < past.end:
                steps = packet.step + 1 - packet.base
                history = past.history >> (past.end - 1 - packet.step) * k & (1 << steps * k) - 1
                differing = decoder.code.encode(history, steps) ^ packet.bits
                self._misfits += bool(differing & ~packet.erased)
                self._left -= 1
        if self._misfits >= _MISFITS:
            raise InputError(
                "the observer's bits are of another code than this controller's, whose seed is "
                f"{self._blueprint.seed_of_code}. Give both the same seed, code.seed and "
                "code.first_block"
            )
