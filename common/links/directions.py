"""The statistics of a scenario's channel, as the channel, the decoder and the theory see them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from common.coding.exponents import Memoryless
from common.errors import InputError, blaming
from common.files.traces.pattern import unpack_losses
from common.scenario.schema import CHANNEL_KEYS, ChannelSettings, CommandSettings, Scenario

_UNSET = ChannelSettings()
_DEFAULT_P = {"bec": 0.3, "bsc": 0.02, "packet": 0.1}


@dataclass(frozen=True)
class Bursts:
    """The Gilbert-Elliott chain, which moves once per packet."""

    good_to_bad: float
    bad_to_good: float
    loss_good: float
    loss_bad: float

    @property
    def bad_share(self) -> float:
        return self.good_to_bad / (self.good_to_bad + self.bad_to_good)

    @property
    def mean_loss(self) -> float:
        return self.loss_good + self.bad_share * (self.loss_bad - self.loss_good)

    def with_mean_loss(self, p: float) -> "Bursts":
        """The chain with this mean loss and, as far as that allows, the same burst length."""
        contrast = self.loss_bad - self.loss_good
        share = min(1.0, max(0.0, (p - self.loss_good) / contrast)) if contrast else 0.0
        leave = min(self.bad_to_good, (1 - share) / share) if share else self.bad_to_good
        enter = leave * share / (1 - share) if share < 1 else 1.0
        return Bursts(enter, leave, self.loss_good, self.loss_bad)


def bursts_of(channel: ChannelSettings) -> Bursts:
    losses = (channel.loss_good, channel.loss_bad)
    if channel.good_to_bad is not None and channel.bad_to_good is not None:
        if channel.burst is not None:
            raise InputError("channel.burst: give either it and p, or good_to_bad and bad_to_good")
        return Bursts(channel.good_to_bad, channel.bad_to_good, *losses)
    if channel.p is None or channel.burst is None:
        raise InputError(
            "channel.burst: gilbert-elliott needs the mean loss p and the mean burst length, "
            "or else good_to_bad and bad_to_good"
        )
    if not channel.loss_good <= channel.p <= channel.loss_bad:
        raise InputError("channel.p: the mean loss must lie between loss_good and loss_bad")
    chain = Bursts(0.0, 1 / channel.burst, *losses).with_mean_loss(channel.p)
    if chain.bad_to_good < (1 - 1e-9) / channel.burst:
        raise InputError(
            f"channel.burst: bursts of {channel.burst:g} are too short to lose {channel.p:g} of "
            "the packets. Lengthen them, or lower channel.p"
        )
    return chain


@lru_cache(maxsize=2)
def _loss_rate(losses: str) -> float:
    return float(unpack_losses(losses).mean())


def mean_loss(channel: ChannelSettings) -> float:
    """The share of bits erased or flipped. Also checks the keys of the channel's kind."""
    for key, kinds in CHANNEL_KEYS.items():
        if channel.kind not in kinds and getattr(channel, key) != getattr(_UNSET, key):
            raise InputError(
                f"channel.{key}: a {channel.kind} channel has no use for it. Remove the key, or "
                f'set channel.kind = "{kinds[0]}"'
            )
    if channel.kind == "perfect":
        return 0.0
    if channel.kind == "gilbert-elliott":
        return bursts_of(channel).mean_loss
    if channel.kind == "trace":
        if channel.losses is None:
            raise InputError('channel.file: missing. A trace needs one, as in file = "loss.csv"')
        with blaming("channel.losses"):
            return _loss_rate(channel.losses)
    p = _DEFAULT_P[channel.kind] if channel.p is None else channel.p
    if channel.kind == "bsc" and p >= 0.5:
        raise InputError(f"channel.p: a BSC that flips {p:g} of the bits carries nothing. Lower it")
    return p


def packet_bits(channel: ChannelSettings, n: int) -> int:
    if channel.kind in ("bec", "bsc", "perfect"):
        return 1
    if (channel.packet_bits or n) > n:
        raise InputError(f"channel.packet_bits: must be at most code.n = {n}, the bits of one step")
    return channel.packet_bits or n


def memoryless_twin(channel: ChannelSettings, n: int) -> Memoryless:
    """The channel without memory that has the same mean loss."""
    kind = "flip" if channel.kind == "bsc" else "erasure"
    return Memoryless(kind, mean_loss(channel), packet_bits(channel, n))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Direction:
    """The link that carries the measurements, or the one that carries the commands."""

    title: str  # its section of the scenario, and the name of its random stream
    settings: ChannelSettings
    n: int  # a command counts as one bit, since it arrives whole or not at all
    dt: float
    delay_share: float  # how much of a log's delays falls on this direction

    @cached_property
    def twin(self) -> Memoryless:
        return memoryless_twin(self.settings, self.n)

    @property
    def packets(self) -> int:
        """In one step."""
        return -(-self.n // packet_bits(self.settings, self.n))


def forward_direction(scenario: Scenario, n: int) -> Direction:
    share = _delay_share(scenario, scenario.channel.round_trip)
    return Direction("channel", scenario.channel, n, scenario.plant.dt, share)


def command_direction(scenario: Scenario) -> Direction | None:
    """None where commands go straight to the actuator."""
    command = scenario.command
    if command is None:
        return None
    settings, share = _as_channel(command), _delay_share(scenario, command.round_trip)
    try:
        mean_loss(settings)
    except InputError as error:
        text = str(error).replace("channel.p", "command.loss").replace("channel.", "command.")
        raise InputError(text) from None
    return Direction("command", settings, 1, scenario.plant.dt, share)


def _delay_share(scenario: Scenario, round_trip: bool | None) -> float:
    """A round trip delays the loop once: it is halved if both directions replay delays."""
    both = scenario.channel.delays and scenario.command and scenario.command.delays
    return 0.5 if both and round_trip else 1.0


def _as_channel(command: CommandSettings) -> ChannelSettings:
    shared = {key: value for key, value in command if key != "loss"}
    if command.losses is not None:
        if command.loss or command.burst:
            raise InputError("command.file: give either a trace, or loss and burst")
        return ChannelSettings(kind="trace", **shared)
    for key, kinds in CHANNEL_KEYS.items():
        if kinds == ("trace",) and shared[key] != getattr(_UNSET, key):
            raise InputError(f"command.{key}: belongs to a trace. Give command.file, or remove it")
    kind = "packet" if command.burst is None else "gilbert-elliott"
    return ChannelSettings(kind=kind, p=command.loss, **shared)  # type: ignore[arg-type]
