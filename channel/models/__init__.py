"""What the link does to the n bits of a step. A new model is a file here and a line below."""

from collections.abc import Callable
from typing import Protocol

from channel.models.gilbert_elliott import GilbertElliott
from channel.models.memoryless import BitFlips, PacketErasures
from channel.models.trace import TraceReplay
from common.links.custom import CustomChannel
from common.links.directions import Direction


class ChannelModel(Protocol):
    def damage(self, step: int, bits: int, p: float | None) -> tuple[int, int]:
        """Masks of the erased and the flipped bits. `p` replaces the scenario's loss rate."""


MODELS: dict[str, Callable[[Direction, int], ChannelModel]] = {
    "perfect": PacketErasures,
    "bec": PacketErasures,
    "packet": PacketErasures,
    "bsc": BitFlips,
    "gilbert-elliott": GilbertElliott,
    "trace": TraceReplay,
}


def build_model(direction: Direction, seed: int) -> ChannelModel:
    settings = direction.settings
    return (CustomChannel if settings.class_name else MODELS[settings.kind])(direction, seed)
