"""The messages on the wire. `docs/protocol.md` specifies them.

Their fields are checked when they are read from the wire. Unknown ones are ignored, so that a later
release can add some within one version.
"""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from treeloop.common import limits
from treeloop.common.scenario.schema import Fallback

Role = Literal["observer", "channel", "controller", "monitor"]
State = Literal["waiting", "running", "paused", "done", "gone"]
Verdict = Literal["completed", "diverged", "stopped"]
Action = Literal[
    "p", "outage", "acks", "command_loss", "command_outage", "setpoint", "push", "load",
    "pause", "resume", "restart",
]  # fmt: skip

Name = Annotated[str, Meta(pattern=r"^[0-9A-Za-z_-]{0,32}\Z")]
Text = Annotated[str, Meta(max_length=300, pattern=r"^[^\x00-\x1f\x7f-\x9f]*\Z")]
Step = Annotated[int, Meta(ge=0, le=limits.MAX_STEP)]
Count = Step
Tick = Annotated[int, Meta(ge=0, lt=limits.TICKS)]
Probability = Annotated[float, Meta(ge=0, le=1)]
Amount = Annotated[float, Meta(ge=0, le=1e9)]
Seconds = Annotated[float, Meta(ge=0, le=1e12)]
Number = Annotated[float, Meta(ge=-1e150, le=1e150)]
Vector = Annotated[tuple[Number, ...], Meta(max_length=limits.MAX_STATES)]
CodedBits = Annotated[bytes, Meta(max_length=limits.MAX_CODED_BITS // 8)]
Digest = Annotated[bytes, Meta(min_length=8, max_length=8)]
# In the place of an input's age: the fallback acted, or the timeout put the resting input there.
NO_COMMAND, EXPIRED = -1, -2
Ages = Annotated[
    tuple[Annotated[int, Meta(ge=EXPIRED, le=limits.MAX_HORIZON_STEPS)], ...],
    Meta(max_length=limits.MAX_UNHEARD_STEPS),
]
ChangeKeys = Annotated[dict[Name, bool | int | Number | Vector | None], Meta(max_length=32)]
_Merged = Meta(max_length=limits.MAX_MERGED_STEPS)
_MergedTwice = Meta(max_length=2 * limits.MAX_MERGED_STEPS)  # by the channel, then the controller


class Message(Struct, frozen=True, kw_only=True):
    kind: ClassVar[str]
    run: Name

    @property
    def topic(self) -> str:
        """Below `treeloop/LOOP/`."""
        return self.kind


def as_text(text: object) -> str:
    """Return a message for the user as a `Text`: on one line, and cut short if need be."""
    return "".join(each if each.isprintable() else " " for each in str(text)[:300])


def together(messages: Sequence[Message]) -> list[Message]:
    """Return frames or ACKs as one message: the newest, with the others as its `earlier`."""
    if len(messages) < 2:
        return list(messages)
    return [replace(messages[-1], earlier=tuple(messages[:-1]))]


class LinkState(Struct, frozen=True, kw_only=True):
    """The changes in force on the link."""

    p: Probability | None = None
    outage_until: Step = 0
    acks: bool = True
    command_loss: Probability | None = None
    command_outage_until: Step = 0


class Outcome(Struct, frozen=True, kw_only=True):
    verdict: Verdict
    steps: Step
    elapsed_s: Seconds
    cause: Text = ""


class Hello(Message, frozen=True, kw_only=True):
    """A node's heartbeat, and its last will."""

    kind = "hello"
    role: Role
    node: Name
    state: State
    uptime_s: Seconds = 0.0
    episode: Count = 0
    step: Step = 0
    rejected: Count = 0
    settings: Annotated[dict[Text, Text], Meta(max_length=200)] = {}
    outcome: Outcome | None = None
    link: LinkState | None = None
    setpoint: Vector | None = None
    request: Name = ""
    refused: Name = ""
    refusal: Text = ""
    merges: bool = False  # a channel that reads `Coded.earlier`
    release: Text = ""
    failure: Text = ""  # of a node that is gone: why it quit
    lasting: bool = False  # whether it would fail in the same way if it were started again

    @property
    def topic(self) -> str:
        return f"hello/{self.role}"


class Frame(Message, frozen=True, kw_only=True):
    """A step's header, which escapes the channel's noise and so holds no source data."""

    step: Step
    epoch: Count = 0
    attempt: Count = 0
    applied: Ages = ()
    setpoint: Vector | None = None


class Fresh(Struct, frozen=True, kw_only=True):
    """The code starts anew at `step`, and both ends take `mean` for the state a step before."""

    step: Annotated[int, Meta(ge=1, le=limits.MAX_STEP)]
    mean: Vector


class CodedStep(Frame, frozen=True, kw_only=True):
    base: Step
    bits: CodedBits
    link: LinkState | None = None
    fresh: Fresh | None = None
    silent: bool = False  # the sensor sends no packet at this step


class Coded(CodedStep, frozen=True, kw_only=True):
    kind = "coded"
    # The frames of the steps just before, which an observer held back while answers were overdue.
    earlier: Annotated[tuple[CodedStep, ...], _Merged] = ()


class Packet(Struct, frozen=True, kw_only=True):
    """What is left of one step's coded bits. It counts only the steps that send."""

    step: Step
    base: Step
    bits: CodedBits
    erased: CodedBits
    fresh: Fresh | None = None


class Received(Frame, frozen=True, kw_only=True):
    kind = "received"
    packets: Annotated[tuple[Packet, ...], Meta(max_length=8 * limits.MAX_DELAY_STEPS)]
    reported: Step | None = None  # where headers can be lost: the step that `applied` is from
    # From a channel that was behind: how many of `packets` came at each of the steps just before.
    earlier: Annotated[tuple[Count, ...], _Merged] = ()
    tick: Tick | None = None  # in a loop that acts on arrival: when in the step the law runs

    @property
    def first(self) -> int:
        """The oldest step that it stands for."""
        return self.step - len(self.earlier)


class Command(Message, frozen=True, kw_only=True):
    kind = "command"
    step: Step
    epoch: Count = 0
    inputs: Annotated[
        tuple[Number, ...], Meta(max_length=limits.MAX_INPUTS * (limits.MAX_HORIZON_STEPS + 1))
    ]
    ack_sent: bool = False
    checkpoint: bytes | None = None
    lost: Text | None = None
    known: Step | None = None  # the controller knows the inputs before this step, if not `step`
    measured: Step | None = None  # the step of the newest measurement that it has, if not `step`
    afresh: Vector | None = None  # asks for a fresh start, around this estimate
    fallback: Fallback = "predict"  # what the actuator does until the next command comes
    resting: Vector | None = None  # the input after the predicted ones, if not the scenario's
    due: Annotated[tuple[Step, ...], Meta(max_length=1)] | None = None  # after the channel
    tick: Tick | None = None  # on arrival: when in its step it is made, or else when it is due


class Order(Command, frozen=True, kw_only=True):
    """A command on its way to the channel, in a scenario with a command link."""

    kind = "order"


class AckStep(Message, frozen=True, kw_only=True):
    step: Step
    upto: Step
    digest: Digest


class Ack(AckStep, frozen=True, kw_only=True):
    kind = "ack"
    earlier: Annotated[tuple[AckStep, ...], _MergedTwice] = ()


class FeedbackStep(Message, frozen=True, kw_only=True):
    """An ACK after the channel. It takes effect at each step in `due`: none if it was lost."""

    step: Step
    upto: Step = 0
    digest: Digest = bytes(8)
    due: Annotated[tuple[Step, ...], Meta(max_length=2)] = ()


class Feedback(FeedbackStep, frozen=True, kw_only=True):
    kind = "feedback"
    earlier: Annotated[tuple[FeedbackStep, ...], _MergedTwice] = ()


class Rejoin(Message, frozen=True, kw_only=True):
    kind = "rejoin"
    token: Name


class Resume(Message, frozen=True, kw_only=True):
    kind = "resume"
    token: Name
    epoch: Count
    step: Step
    checkpoint: bytes | None
    inputs: Annotated[
        tuple[Number, ...], Meta(max_length=limits.MAX_INPUTS * limits.MAX_BACKLOG_STEPS)
    ]
    afresh: bool = False  # nothing is left to go on from


class Wish(Struct, frozen=True, kw_only=True):
    """One thing that a user asks of a running loop."""

    action: Action
    value: Amount = 0.0
    vector: Vector = ()


class Request(Message, frozen=True, kw_only=True):
    """A user's live change."""

    kind = "request"
    action: Action
    value: Amount = 0.0
    vector: Vector = ()
    id: Name
    step: Step | None = None  # at which it is to take effect, if not at once
    more: Annotated[tuple[Wish, ...], Meta(max_length=16)] = ()  # for that step: all or none


class Sample(Message, frozen=True, kw_only=True):
    """Asks an outside device for its measurement at `step`, after the input `u`."""

    kind = "sample"
    step: Step
    u: Vector


class Actuate(Message, frozen=True, kw_only=True):
    """Hands an outside device the input for `step`, as soon as it is known."""

    kind = "actuate"
    step: Step
    u: Vector


class Measurement(Message, frozen=True, kw_only=True):
    kind = "measurement"
    step: Step
    y: Vector
    x: Vector | None = None


class Rows(Message, frozen=True, kw_only=True):
    """Telemetry for consecutive steps from `first` on. `telemetry.py` has the layouts."""

    kind = "telemetry"
    role: Role
    first: Step
    values: bytes
    blobs: Annotated[tuple[bytes, ...], Meta(min_length=1, max_length=256)]
    changes: Annotated[tuple[ChangeKeys, ...], Meta(max_length=1024)] = ()
    extra: bytes = b""

    @property
    def topic(self) -> str:
        return f"telemetry/{self.role}"


MESSAGE_TYPES: tuple[type[Message], ...] = (
    *(Hello, Coded, Received, Command, Order, Ack, Feedback, Rejoin, Resume),
    *(Request, Sample, Actuate, Measurement, Rows),
)
