"""A loss pattern, and its packed form."""

import base64
import zlib
from dataclasses import dataclass

import numpy as np

from common.arrays import Flags, Floats
from common.errors import InputError
from common.limits import MAX_TRACE_PACKETS


@dataclass(frozen=True)
class Trace:
    """A loss pattern with its timing, and how its file was understood."""

    lost: Flags
    reading: str
    delay_s: Floats | None = None  # for each packet; NaN where it was lost or not measured
    round_trip: bool = False  # whether `delay_s` is there and back
    sent_s: Floats | None = None  # since the first packet; interpolated where the log has none
    timing_doubt: str | None = None  # why delays or time stamps that the log holds were left out

    @property
    def loss_rate(self) -> float:
        return float(self.lost.mean())

    @property
    def mean_burst(self) -> float:
        bursts = int(self.lost[0]) + int((self.lost[1:] & ~self.lost[:-1]).sum())
        return int(self.lost.sum()) / bursts if bursts else 0.0

    def describe(self) -> str:
        return (
            f"{len(self.lost)} packets, loss rate {self.loss_rate:.4f}, "
            f"mean burst {self.mean_burst:.2f}; {self.reading}"
        )


def check_length(packets: int) -> None:
    if packets > MAX_TRACE_PACKETS:
        raise InputError(f"spans more than the limit of {MAX_TRACE_PACKETS} packets")


def pack_losses(lost: Flags) -> str:
    """Return the pattern as text, so that a saved scenario needs no other file."""
    packed = zlib.compress(np.packbits(lost).tobytes())
    return f"{len(lost)}:{base64.b64encode(packed).decode()}"


def unpack_losses(text: str) -> Flags:
    """Return the pattern that `pack_losses` made this text of."""
    length, _, body = text.partition(":")
    try:
        count = int(length)
        packed = zlib.decompressobj().decompress(base64.b64decode(body), MAX_TRACE_PACKETS // 8)
    except (ValueError, zlib.error):
        count, packed = 0, b""
    if count < 1 or len(packed) != (count + 7) // 8:
        raise InputError("is damaged. Remove it and set channel.file")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=count).astype(bool)
