"""The tree code on its own: bytes in, bytes out, over any link that erases."""

from dataclasses import dataclass

from common.arrays import from_bytes, to_bytes
from common.coding.tree_code import ToeplitzCode
from common.errors import InputError
from common.files.text import excerpt
from common.limits import MAX_CODED_BITS, MAX_GENERATOR_BITS
from controller.decoders.decoder import Arrival
from controller.decoders.erasure import ErasureDecoder
from observer.encoder import Encoder

_MEMORY_STEPS = 10_000


@dataclass(frozen=True)
class CodedBlock:
    """One step's coded bytes. `step` and `base` must reach the decoder unharmed."""

    step: int
    base: int
    data: bytes


@dataclass(frozen=True)
class Acknowledgement:
    upto: int
    digest: bytes


def _code(data_bytes: int, coded_bytes: int, seed: int) -> tuple[ToeplitzCode, int]:
    if not 0 < data_bytes < coded_bytes <= MAX_CODED_BITS // 8:
        raise InputError(f"need 0 < data_bytes < coded_bytes ≤ {MAX_CODED_BITS // 8}")
    n, k = 8 * coded_bytes, 8 * data_bytes
    return ToeplitzCode(n, k, seed), min(_MEMORY_STEPS, MAX_GENERATOR_BITS // (k * (n - k)))


class StreamEncoder:
    """Turns `data_bytes` per step into `coded_bytes` that also protect all earlier steps.

    >>> encoder, decoder = StreamEncoder(2, 6), StreamDecoder(2, 6)
    >>> lost, block = encoder.encode(b"ab"), encoder.encode(b"cd")
    >>> decoder.decode(block)
    b'abcd'
    """

    def __init__(self, data_bytes: int, coded_bytes: int, seed: int = 0) -> None:
        self._code, memory = _code(data_bytes, coded_bytes, seed)
        self._encoder = Encoder(self._code, memory)

    @property
    def memory(self) -> int:
        """The steps that are still encoded."""
        return self._encoder.memory

    def encode(self, data: bytes) -> CodedBlock:
        if isinstance(data, str) or 8 * len(data) != self._code.k:
            raise InputError(f"each step takes {self._code.k // 8} bytes, got {excerpt(data)}")
        bits, base = self._encoder.encode(from_bytes(data)), self._encoder.base
        return CodedBlock(base + self.memory - 1, base, to_bytes(bits, self._code.n))

    def acknowledge(self, ack: Acknowledgement) -> bool:
        """Forget what the decoder has. Late, repeated and wrong ACKs do nothing, and give False."""
        return self._encoder.acknowledge(ack.upto, ack.digest)


class StreamDecoder:
    """Gives the bytes back in order, each step's as soon as they and all before are certain."""

    def __init__(self, data_bytes: int, coded_bytes: int, seed: int = 0) -> None:
        self._code, self._memory = _code(data_bytes, coded_bytes, seed)
        self._decoder = ErasureDecoder(self._code, self._memory)

    @property
    def lag(self) -> int:
        """The steps, up to the newest one seen, that are not given back yet."""
        return self._decoder.lag

    def decode(self, block: CodedBlock, erased: bytes | None = None) -> bytes:
        """Take a block, in any order; skip those that are lost. `erased` marks bits with ones."""
        decoder, size = self._decoder, self._code.n // 8
        if len(block.data) != size or (erased is not None and len(erased) != size):
            raise InputError(f"a block, and its mask of erased bits, have {size} bytes each")
        if not max(-1, block.step - self._memory) < block.base <= block.step:
            raise InputError(f"no encoder sends step {block.step} with base {block.base}")
        if block.step - decoder.prefix >= self._memory:
            raise InputError(f"step {decoder.prefix} is lost: the encoder no longer remembers it")
        first, mask = decoder.prefix, from_bytes(erased or b"")
        arrival = Arrival(block.step, block.base, from_bytes(block.data) & ~mask, mask)
        decoder.advance(max(decoder.step, block.step), [arrival])
        symbols = [decoder.symbols[step] for step in range(first, decoder.prefix)]
        decoder.forget()
        return b"".join(to_bytes(symbol, self._code.k) for symbol in symbols)

    def acknowledgement(self) -> Acknowledgement:
        """What to send back now and then, so that the encoder's memory stays short."""
        return Acknowledgement(self._decoder.past.end, self._decoder.past.digest)
