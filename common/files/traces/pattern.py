"""What is read from a log: a loss pattern, with its timing."""

from dataclasses import dataclass

from treeloop.common.arrays import Flags, Floats
from treeloop.common.errors import InputError
from treeloop.common.limits import MAX_TRACE_PACKETS


@dataclass(frozen=True)
class Trace:
    """A loss pattern with its timing, and how its file was understood."""

    lost: Flags
    reading: str
    delay_s: Floats | None = None  # for each packet; NaN where it was lost or not measured
    round_trip: bool = False  # whether `delay_s` is there and back
    sent_s: Floats | None = None  # since the first packet; interpolated where the log has none
    timing_doubt: str | None = None  # why delays or time stamps that the log holds were left out
    doubts: tuple[str, ...] = ()  # the evidence against this reading
    rows: int = 0  # of the file, that went into it

    @property
    def counts(self) -> str:
        return f"{len(self.lost):,} packets, {self.lost.sum():,} lost"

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
