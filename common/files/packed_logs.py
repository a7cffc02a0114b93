"""A log's losses and times as text, so that a saved scenario needs no other file."""

import base64
import zlib

import numpy as np

from treeloop.common.arrays import Flags, Floats
from treeloop.common.errors import InputError
from treeloop.common.limits import MAX_TRACE_PACKETS

TICK_S = 1e-5


def pack_losses(lost: Flags) -> str:
    """Return a loss pattern as text."""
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


def pack_times(seconds: Floats) -> str:
    """Return times as text, rounded to ticks. NaN and negative times become zero."""
    ticks = np.round(np.clip(np.nan_to_num(seconds), 0, 1e12) / TICK_S).astype("<u8")
    # Byte by byte across the values, so that the zeros in their high bytes lie together.
    planes = ticks.view(np.uint8).reshape(-1, 8).T
    return base64.b64encode(zlib.compress(planes.tobytes(), 3)).decode()


def unpack_times(text: str, count: int) -> Floats:
    """Return the `count` times, in seconds, that `pack_times` made this text of."""
    try:
        packed = zlib.decompressobj().decompress(base64.b64decode(text), 8 * count + 1)
    except (ValueError, zlib.error):
        packed = b""
    if len(packed) != 8 * count:
        raise InputError("is damaged. Remove it, and name the file again")
    planes = np.frombuffer(packed, np.uint8).reshape(8, count)
    seconds: Floats = np.ascontiguousarray(planes.T).view("<u8").ravel() * TICK_S
    return seconds
