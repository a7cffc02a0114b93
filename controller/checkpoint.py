"""All that a restarted controller needs. It rides in the commands; the observer keeps it unread."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import msgspec
import numpy as np

from treeloop.common.arrays import Floats, from_bytes, to_bytes
from treeloop.common.errors import Rejected
from treeloop.common.limits import MAX_MESSAGE_BYTES, MAX_ZOOM_LEVEL
from treeloop.common.planning.scheme import Scheme
from treeloop.common.protocol import wire
from treeloop.common.protocol.messages import Count, Digest
from treeloop.controller.decoders.decoder import Arrival, Decoder, Past
from treeloop.controller.filters.filter import Belief
from treeloop.controller.inputs import InputLog

_Bounded = msgspec.Meta(max_length=MAX_MESSAGE_BYTES // 8)  # room is reserved for what is claimed
_Packed = tuple[
    tuple[Count, Count, Count, Count, Count, Count],
    bytes,
    Digest,
    bytes,
    Annotated[tuple[tuple[Count, Count, bytes, bytes], ...], _Bounded],
    Annotated[tuple[tuple[Count, Annotated[tuple[Count, ...], _Bounded]], ...], _Bounded],
]
_DECODER = msgspec.msgpack.Decoder(_Packed)


@dataclass(frozen=True)
class Checkpoint:
    step: int  # the inputs that left the actuator before this one were known
    measured: int
    past: Past
    anchor: Belief
    inputs: list[Floats]  # those, as they act from the anchor's step on
    packets: list[Arrival]
    offers: dict[int, tuple[int, ...]]
    path_counts: tuple[int, int]
    steering: list[Floats]


def pack(
    decoder: Decoder,
    anchor: Belief,
    inputs: InputLog,
    steering: Sequence[Floats],
    every: int,
    measured: int,
) -> bytes:
    """Return the decoder's state, its settled belief, the inputs and the law's state as bytes."""
    past, n, k = decoder.past, decoder.code.n, decoder.code.k
    applied = inputs.certain(max(0, past.end - 1) * every)
    return wire.pack(
        (
            (
                inputs.known,
                measured,
                past.start,
                past.end,
                decoder.paths_lost,
                decoder.paths_regained,
            ),
            to_bytes(past.history, (past.end - past.start) * k),
            past.digest,
            b"".join(array.tobytes() for array in (*anchor, *steering, *applied)),
            [
                (packet.step, packet.base, to_bytes(packet.bits, n), to_bytes(packet.erased, n))
                for packet in decoder.packets.values()
            ],
            list(decoder.offers.items()),
        )
    )


def unpack(data: bytes, scheme: Scheme, template: Checkpoint) -> Checkpoint:
    """Return the checkpoint, or raise `Rejected`. `template` gives the shapes of its arrays."""
    try:
        counts, history, digest, numbers, packets, offers = _DECODER.decode(data)
    except wire.UNREADABLE:
        raise Rejected("a damaged checkpoint") from None
    step, measured, start, end, lost, regained = counts
    k, width = scheme.code.k, scheme.model.inputs
    arrays = (*template.anchor, *template.steering)
    sizes, open_steps = [array.size for array in arrays], step - max(0, end - 1) * scheme.every
    if not (
        start <= end <= step // scheme.every + 1
        and end - start <= scheme.code.max_memory
        and open_steps <= (scheme.decoder.max_lag + 2 * 64) * scheme.every
        and len(numbers) == 8 * (sum(sizes) + (open_steps + scheme.model.input_delay) * width)
        and not from_bytes(history) >> (end - start) * k
        and all(
            end < upto <= min(step + 1, end + len(offer)) and not max(offer) >> k
            for upto, offer in offers
        )
        and (np.abs(np.frombuffer(numbers)) < 1e150).all()
    ):
        raise Rejected("a checkpoint that does not fit this scenario")
    *parts, inputs = np.split(np.frombuffer(numbers).copy(), np.cumsum(sizes))
    parts = [part.reshape(like.shape) for part, like in zip(parts, arrays, strict=True)]
    anchor, steering = Belief(*parts[: len(template.anchor)]), parts[len(template.anchor) :]
    if scheme.quantizer.tracker and not (
        0 <= anchor.size[0] <= MAX_ZOOM_LEVEL and anchor.size[1] == max(0, end - 1)
    ):
        raise Rejected("a checkpoint with an impossible zoom")
    past, acted = Past(start, end, from_bytes(history), digest), list(inputs.reshape(-1, width))
    arrivals = [checked_arrival(scheme, step, *packet) for packet in packets]
    return Checkpoint(
        step, measured, past, anchor, acted, arrivals, dict(offers), (lost, regained), steering
    )


def checked_arrival(
    scheme: Scheme, now: int, step: int, base: int, bits: bytes, erased: bytes
) -> Arrival:
    arrival, n = Arrival(step, base, from_bytes(bits), from_bytes(erased)), scheme.code.n
    if not len(bits) == len(erased) == (n + 7) // 8 or (arrival.bits | arrival.erased) >> n:
        raise Rejected("a packet that does not fit the code")
    if not step - scheme.code.max_memory < base <= step <= now // scheme.every:
        raise Rejected(f"a packet for steps {base} to {step}, at step {now}")
    return arrival
