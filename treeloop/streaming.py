"""The tree code on its own: bytes in, bytes out, over any link that erases."""

from dataclasses import dataclass
from numbers import Integral

from treeloop.common.coding.byte_code import ByteCode
from treeloop.common.coding.tree_code import ToeplitzCode
from treeloop.common.errors import InputError
from treeloop.common.files.text import excerpt
from treeloop.common.limits import MAX_CODED_BITS, MAX_GENERATOR_BITS
from treeloop.controller.decoders.byte_erasure import ByteErasureDecoder
from treeloop.controller.decoders.decoder import Arrival, Decoder
from treeloop.controller.decoders.erasure import ErasureDecoder
from treeloop.observer.encoder import Encoder

_MEMORY_STEPS = 10_000
_MOST_REMEMBERED_BITS = 2**26  # each step moves all that the encoder remembers
_MOST_BYTES = {2: MAX_CODED_BITS // 8, 256: 2**16}  # of a block, by field
_MOST_COEFFICIENTS = 2**20  # of one step, so that any block of up to 2048 bytes is allowed


@dataclass(frozen=True)
class CodedBlock:
    """One step's coded `data`. Its two numbers must reach the decoder unharmed.

    `step` counts the blocks from 0, and `base` is the oldest step that this one still protects.

    >>> block = StreamEncoder(2, 6).encode(b"ab")
    >>> block.step, block.base, len(block.data)
    (0, 0, 6)
    """

    step: int
    base: int
    data: bytes


@dataclass(frozen=True)
class Acknowledgement:
    """The decoder's word that it has every step before `upto`, with a `digest` that proves it.

    >>> encoder, decoder = StreamEncoder(2, 6), StreamDecoder(2, 6)
    >>> data = decoder.decode(encoder.encode(b"ab"))
    >>> encoder.acknowledge(decoder.acknowledgement()), encoder.memory
    (True, 0)
    """

    upto: int
    digest: bytes


def _whole(name: str, value: int) -> int:
    if not isinstance(value, Integral):
        raise InputError(f"{name} must be a whole number, got {excerpt(value)}")
    return int(value)


def _code(
    data_bytes: int, coded_bytes: int, seed: int, field: int, packet_bytes: int | None
) -> tuple[ToeplitzCode | ByteCode, int]:
    """Return the code, and the most steps that its encoder remembers."""
    n, k = 8 * _whole("coded_bytes", coded_bytes), 8 * _whole("data_bytes", data_bytes)
    if _whole("field", field) not in _MOST_BYTES:
        raise InputError(f"field must be 2 or 256, got {field}")
    if not 0 < k < n <= 8 * _MOST_BYTES[field]:
        larger = f", or ≤ {_MOST_BYTES[256]} with field=256" if field == 2 else ""
        raise InputError(f"need 0 < data_bytes < coded_bytes ≤ {_MOST_BYTES[field]}{larger}")
    packet_bits = n if packet_bytes is None else 8 * _whole("packet_bytes", packet_bytes)
    if packet_bits <= 0:
        raise InputError(f"packet_bytes must be at least 1, got {packet_bytes}")
    code: ToeplitzCode | ByteCode
    if field == 2:
        code, block_bits = ToeplitzCode(n, k, _whole("seed", seed)), k * (n - k)
    else:
        code = ByteCode(n, k, _whole("seed", seed), packet_bits)
        block_bits = 8 * code.sources * code.checks
        if code.sources * code.checks > _MOST_COEFFICIENTS:
            raise InputError(
                f"these sizes cut a block into {code.sources + code.checks:,} symbols, which is "
                "too many. Give data_bytes, coded_bytes and packet_bytes a larger common divisor"
            )
    return code, min(_MEMORY_STEPS, MAX_GENERATOR_BITS // block_bits, _MOST_REMEMBERED_BITS // k)


class StreamEncoder:
    """Turns each step's bytes into a longer block that also protects all earlier steps.

    The decoder needs the same five arguments: with others it gives wrong bytes.

    With `field=256`, choose sizes with a large common divisor g. A step has K = data_bytes / g
    unknowns and R = (coded_bytes − data_bytes) / g parity symbols, so 32 of 64 bytes is far faster
    than 31. K·R may be at most 2²⁰. The encoder remembers at most 10,000 steps, 8 MiB of data, and
    2²⁸ / (K·R) steps.

    Args:
        data_bytes: the bytes that go in at each step.
        coded_bytes: the bytes that come out, which must be more. Up to 512, or 65,536 with
            `field=256`.
        seed: fixes the random code.
        field: 2 suits a link that erases single bits. 256 is far faster on one that loses
            whole packets.
        packet_bytes: the size of those packets. By default a block is one packet.

    >>> encoder, decoder = StreamEncoder(2, 6), StreamDecoder(2, 6)
    >>> lost, block = encoder.encode(b"ab"), encoder.encode(b"cd")
    >>> decoder.decode(block)
    b'abcd'
    """

    def __init__(
        self,
        data_bytes: int,
        coded_bytes: int,
        seed: int = 0,
        field: int = 2,
        packet_bytes: int | None = None,
    ) -> None:
        self._code, memory = _code(data_bytes, coded_bytes, seed, field, packet_bytes)
        self._encoder = Encoder(self._code, memory)
        self._step = -1

    @property
    def memory(self) -> int:
        """The steps that are still encoded."""
        return self._encoder.memory

    def encode(self, data: bytes) -> CodedBlock:
        """Return the next step's block for `data`, which must have `data_bytes` bytes."""
        code, encoder = self._code, self._encoder
        if isinstance(data, str) or 8 * len(data) != code.k:
            raise InputError(f"each step takes {code.k // 8} bytes, got {excerpt(data)}")
        bits = encoder.encode(int.from_bytes(data, "little"))
        self._step += 1
        return CodedBlock(self._step, encoder.base, bits.to_bytes(code.n // 8, "little"))

    def acknowledge(self, ack: Acknowledgement) -> bool:
        """Forget the steps that `ack` proves decoded. Return false if it is late or wrong."""
        return self._encoder.acknowledge(ack.upto, ack.digest)


class StreamDecoder:
    """Returns the bytes in order, each step's as soon as they and all before are certain.

    With `field=256`, a block is cut into symbols of gcd(data_bytes, coded_bytes, packet_bytes)
    bytes, and one erased bit costs its whole symbol. Any mask gives the right bytes, but later than
    need be, or never if most symbols are hit: at rate ½ and without `packet_bytes`, a symbol is
    half a block. Where single bytes are lost, give both ends `packet_bytes=1`.

    Args:
        data_bytes, coded_bytes, seed, field, packet_bytes: the same as the `StreamEncoder`'s.

    >>> block = StreamEncoder(2, 6).encode(b"ab")
    >>> StreamDecoder(2, 6).decode(block, erased=bytes([255, 0, 0, 0, 0, 0]))
    b'ab'
    """

    def __init__(
        self,
        data_bytes: int,
        coded_bytes: int,
        seed: int = 0,
        field: int = 2,
        packet_bytes: int | None = None,
    ) -> None:
        code, memory = _code(data_bytes, coded_bytes, seed, field, packet_bytes)
        self._code, self._memory = code, memory
        if isinstance(code, ByteCode):
            self._decoder: Decoder = ByteErasureDecoder(code, memory)
        else:
            self._decoder = ErasureDecoder(code, memory)

    @property
    def lag(self) -> int:
        """The steps, up to the newest one seen, that are not given back yet."""
        return self._decoder.lag

    def decode(self, block: CodedBlock, erased: bytes | None = None) -> bytes:
        """Take in a `block`, and return the bytes that it makes certain, which may be none.

        A block that is given again is ignored, so give it with all of its packets that came.
        Blocks may come in any order, and lost ones are just left out. `erased` has as many bytes as
        the block, with a one for each bit that was lost.
        """
        decoder, size = self._decoder, self._code.n // 8
        step, base, first = block.step, block.base, decoder.prefix
        if len(block.data) != size or (erased is not None and len(erased) != size):
            raise InputError(f"a block, and its mask of erased bits, have {size} bytes each")
        if base < 0 or not step - self._memory < base <= step:
            raise InputError(f"no encoder sends step {step} with base {base}")
        if step - first >= self._memory:
            raise InputError(f"step {first} is lost: the encoder no longer remembers it")
        mask = 0 if erased is None else int.from_bytes(erased, "little")
        arrival = Arrival(step, base, int.from_bytes(block.data, "little") & ~mask, mask)
        decoder.advance(max(decoder.step, step), (arrival,))
        if decoder.prefix == first:
            return b""
        symbols, size = decoder.symbols, self._code.k // 8
        data = [symbols[when].to_bytes(size, "little") for when in range(first, decoder.prefix)]
        decoder.forget()
        return b"".join(data)

    def acknowledgement(self) -> Acknowledgement:
        """Return what to send back now and then, so that the encoder's memory stays short."""
        return Acknowledgement(self._decoder.past.end, self._decoder.past.digest)
