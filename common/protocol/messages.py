"""The messages on the wire. `docs/protocol.md` specifies them."""

from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from treeloop.common import limits
from treeloop.common.scenario.schema import Change, Fallback, Probability, Step

Role = Literal["observer", "channel", "controller", "monitor"]
State = Literal["waiting", "running", "paused", "done", "gone"]
Verdict = Literal["completed", "diverged", "stopped"]
Action = Literal[
    "p", "outage", "acks", "command_loss", "command_outage", "setpoint", "push", "load",
    "pause", "resume", "restart",
]  # fmt: skip

Name = Annotated[str, Field(pattern=r"^[0-9A-Za-z_-]{0,32}$")]
Text = Annotated[str, Field(max_length=300, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")]
Count = Step
Seconds = Annotated[float, Field(ge=0, le=1e12)]
Number = Annotated[float, Field(ge=-1e150, le=1e150)]
Vector = Annotated[tuple[Number, ...], Field(max_length=limits.MAX_STATES)]
CodedBits = Annotated[bytes, Field(max_length=limits.MAX_CODED_BITS // 8)]
Digest = Annotated[bytes, Field(min_length=8, max_length=8)]
Ages = Annotated[
    tuple[Annotated[int, Field(ge=-1, le=limits.MAX_HORIZON_STEPS)], ...],
    Field(max_length=limits.MAX_UNHEARD_STEPS),
]
_Merged = Field(max_length=limits.MAX_MERGED_STEPS)
_MergedTwice = Field(max_length=2 * limits.MAX_MERGED_STEPS)  # by the channel, then the controller

# The slots of a pydantic model, which a frozen one lets nobody set in the usual way.
_SLOTS = "__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__"
_set_fields, _set_given_names, _set_extra, _set_private = (
    vars(BaseModel)[slot].__set__ for slot in _SLOTS
)


class Record(BaseModel):
    # Unknown fields are ignored, so that a later release can add some within one version.
    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def unchecked(cls, **fields: Any) -> Self:
        """Return a record of a machine's own making, for the messages of every step.

        Checking it would take a tenth of a step, and whoever reads it from the wire checks it.
        Pydantic's `model_construct` is slower still.
        """
        record = object.__new__(cls)
        _set_fields(record, _defaults(cls) | fields)
        _set_given_names(record, set())
        _set_extra(record, None)
        _set_private(record, None)
        return record


@cache
def _defaults(kind: type[Record]) -> dict[str, Any]:
    return {name: field.default for name, field in kind.model_fields.items()}


class Message(Record):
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
    return [messages[-1].model_copy(update={"earlier": tuple(messages[:-1])})]


class LinkState(Record):
    """The changes in force on the link."""

    p: Probability | None = None
    outage_until: Step = 0
    acks: bool = True
    command_loss: Probability | None = None
    command_outage_until: Step = 0


class Outcome(Record):
    verdict: Verdict
    steps: Step
    elapsed_s: Seconds
    cause: Text = ""


class Hello(Message):
    """A node's heartbeat, and its last will."""

    kind = "hello"
    role: Role
    node: Name
    state: State
    uptime_s: Seconds = 0.0
    episode: Count = 0
    step: Step = 0
    rejected: Count = 0
    settings: Annotated[dict[Text, Text], Field(max_length=200)] = {}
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


class Frame(Message):
    """A step's header, which escapes the channel's noise and so holds no source data."""

    step: Step
    epoch: Count = 0
    attempt: Count = 0
    applied: Ages = ()
    setpoint: Vector | None = None


class Fresh(Record):
    """The code starts anew at `step`, and both ends take `mean` for the state a step before."""

    step: Annotated[Step, Field(ge=1)]
    mean: Vector


class CodedStep(Frame):
    base: Step
    bits: CodedBits
    link: LinkState | None = None
    fresh: Fresh | None = None
    silent: bool = False  # the sensor sends no packet at this step


class Coded(CodedStep):
    kind = "coded"
    # The frames of the steps just before, which an observer held back while answers were overdue.
    earlier: Annotated[tuple[CodedStep, ...], _Merged] = ()


class Packet(Record):
    """What is left of one step's coded bits. It counts only the steps that send."""

    step: Step
    base: Step
    bits: CodedBits
    erased: CodedBits
    fresh: Fresh | None = None


class Received(Frame):
    kind = "received"
    packets: Annotated[tuple[Packet, ...], Field(max_length=8 * limits.MAX_DELAY_STEPS)]
    reported: Step | None = None  # where headers can be lost: the step that `applied` is from
    # From a channel that was behind: how many of `packets` came at each of the steps just before.
    earlier: Annotated[tuple[Count, ...], _Merged] = ()

    @property
    def first(self) -> int:
        """The oldest step that it stands for."""
        return self.step - len(self.earlier)


class Command(Message):
    kind = "command"
    step: Step
    epoch: Count = 0
    inputs: Annotated[
        tuple[Number, ...], Field(max_length=limits.MAX_INPUTS * (limits.MAX_HORIZON_STEPS + 1))
    ]
    ack_sent: bool = False
    checkpoint: bytes | None = None
    lost: Text | None = None
    known: Step | None = None  # the controller knows the inputs before this step, if not `step`
    afresh: Vector | None = None  # asks for a fresh start, around this estimate
    fallback: Fallback = "predict"  # what the actuator does until the next command comes
    due: Annotated[tuple[Step, ...], Field(max_length=1)] | None = None  # after the channel


class Order(Command):
    """A command on its way to the channel, in a scenario with a command link."""

    kind = "order"


class AckStep(Message):
    step: Step
    upto: Step
    digest: Digest


class Ack(AckStep):
    kind = "ack"
    earlier: Annotated[tuple[AckStep, ...], _MergedTwice] = ()


class FeedbackStep(Message):
    """An ACK after the channel. It takes effect at each step in `due`: none if it was lost."""

    step: Step
    upto: Step = 0
    digest: Digest = bytes(8)
    due: Annotated[tuple[Step, ...], Field(max_length=2)] = ()


class Feedback(FeedbackStep):
    kind = "feedback"
    earlier: Annotated[tuple[FeedbackStep, ...], _MergedTwice] = ()


class Rejoin(Message):
    kind = "rejoin"
    token: Name


class Resume(Message):
    kind = "resume"
    token: Name
    epoch: Count
    step: Step
    checkpoint: bytes | None
    inputs: Annotated[
        tuple[Number, ...], Field(max_length=limits.MAX_INPUTS * limits.MAX_BACKLOG_STEPS)
    ]
    afresh: bool = False  # nothing is left to go on from


class Wish(Record):
    """One thing that a user asks of a running loop."""

    action: Action
    value: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    vector: Vector = ()


class Request(Message, Wish):
    """A user's live change."""

    kind = "request"
    id: Name
    step: Step | None = None  # at which it is to take effect, if not at once
    more: Annotated[tuple[Wish, ...], Field(max_length=16)] = ()  # for that step: all or none


class Sample(Message):
    """Asks an outside device for its measurement at `step`, after the input `u`."""

    kind = "sample"
    step: Step
    u: Vector


class Actuate(Message):
    """Hands an outside device the input for `step`, as soon as it is known."""

    kind = "actuate"
    step: Step
    u: Vector


class Measurement(Message):
    kind = "measurement"
    step: Step
    y: Vector
    x: Vector | None = None


class Rows(Message):
    """Telemetry for consecutive steps from `first` on. `telemetry.py` has the layouts."""

    kind = "telemetry"
    role: Role
    first: Step
    values: bytes
    blobs: Annotated[tuple[bytes, ...], Field(min_length=1, max_length=256)]
    changes: Annotated[tuple[Change, ...], Field(max_length=1024)] = ()
    extra: bytes = b""

    @property
    def topic(self) -> str:
        return f"telemetry/{self.role}"


MESSAGE_TYPES: tuple[type[Message], ...] = (
    *(Hello, Coded, Received, Command, Order, Ack, Feedback, Rejoin, Resume),
    *(Request, Sample, Actuate, Measurement, Rows),
)
