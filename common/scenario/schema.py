"""The scenario: what a user writes, checked key by key. `common.planning` checks the whole."""

import builtins
import math
from collections.abc import Iterable
from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    GetPydanticSchema,
    PlainSerializer,
)

from treeloop.common import limits
from treeloop.common.files.matrices import Matrix
from treeloop.common.scenario.as_written import as_written
from treeloop.common.scenario.kinds import CODES, ESTIMATORS, LINKS, CodeKind, EstimatorKind
from treeloop.common.scenario.labels import Label, by_name, labelled

FORMAT = 1


def _tuples(value: object) -> object:
    return tuple(value) if isinstance(value, list) else value


def _named_in(table: Iterable[str]) -> GetPydanticSchema:
    """Return the annotation that lets a string be only one of a table's names."""
    return GetPydanticSchema(lambda _, schema_of: schema_of(Literal[tuple(table)]))


def _one_or_more(value: object) -> object:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


def _whole_if_it_is(value: float) -> float:
    return int(value) if value == int(value) else value


Probability = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(ge=1e-50, le=1e50)]
Size = Annotated[float, Field(ge=0, le=1e50)]
Sizes = Annotated[tuple[Size, ...], BeforeValidator(_one_or_more)]
Vector = Annotated[
    tuple[Annotated[float, Field(ge=-1e50, le=1e50)], ...],
    BeforeValidator(_one_or_more),
    Field(max_length=limits.MAX_STATES),
]
Labels = Annotated[
    tuple[Annotated[str, Field(max_length=40, pattern=r"^[^\x00-\x1f\x7f-\x9f]*$")], ...],
    BeforeValidator(_one_or_more),
]
Columns = str | int | Annotated[tuple[str | int, str | int], BeforeValidator(_tuples)]
Cells = Annotated[tuple[str | bool | int | float, ...], BeforeValidator(_one_or_more)]
OutputBits = Annotated[int, Field(ge=0, le=limits.MAX_BITS_PER_OUTPUT)]
Level = Annotated[int, Field(ge=0, le=limits.MAX_ZOOM_LEVEL)]
Step = Annotated[int, Field(ge=0, le=limits.MAX_STEP)]
Delay = Annotated[int, Field(ge=0, le=limits.MAX_DELAY_STEPS)]
InputDelay = Annotated[
    float, Field(ge=0, le=limits.MAX_INPUT_DELAY_STEPS), PlainSerializer(_whole_if_it_is, Any)
]
Seed = Annotated[int, Field(ge=0, lt=2**63)]
Fallback = Literal["predict", "hold", "zero"]
Listed = BeforeValidator(_tuples)
Bounded = Field(max_length=limits.MAX_SCHEDULE_ENTRIES)


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, serialize_by_alias=True
    )


class Pluggable(Section):
    """A section whose part a user's class can replace."""

    class_name: str | None = Field(None, alias="class")
    options: dict[str, Any] | None = None


class NoiseSettings(Section):
    kind: Literal["truncated-gaussian", "gaussian", "uniform", "none"] = "truncated-gaussian"
    std: Sizes | None = None
    bound: Sizes | None = None
    covariance: Matrix | None = None
    intensity: Matrix | None = None

    @property
    def sizes(self) -> list[str]:
        """The keys that are given for its size."""
        return [key for key, value in self if value is not None and key != "kind"]


class ActualSettings(Section):
    """The table `plant.actual`: the true plant, where it differs from the model."""

    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    num: Vector | None = None
    den: Vector | None = None
    load: Vector | None = None
    sensor_bias: Vector | None = None


class PlantSettings(Pluggable):
    """The section `[plant]`. Loading gives a transfer function its A, B and C."""

    A: Matrix = ()
    B: Matrix = ()
    C: Matrix = ()
    D: Matrix | None = None
    num: Vector | None = None
    den: Vector | None = None
    dt: Annotated[float, Field(ge=1e-9, le=1e9)] = 0.1
    continuous: bool = False
    input_delay: InputDelay = 0
    input_delay_s: Size | None = None
    names: Labels | None = None
    units: Labels | None = None
    output_names: Labels | None = None
    output_units: Labels | None = None
    input_names: Labels | None = None
    input_units: Labels | None = None
    process_noise: NoiseSettings = NoiseSettings()
    measurement_noise: NoiseSettings = NoiseSettings()
    noise_matrix: Matrix | None = None
    x0: Vector = (0.0,)
    x0_bound: Sizes = (0.0,)
    input_limit: Annotated[tuple[Positive, ...], BeforeValidator(_one_or_more)] | None = None
    input_range: Matrix | None = None
    state_limit: Annotated[tuple[Positive, ...], BeforeValidator(_one_or_more)] | None = None
    actual: ActualSettings | None = None
    external: bool = False
    stick_angle: Annotated[int, Field(ge=1)] | None = None
    cart_velocity: Annotated[int, Field(ge=1)] | None = None

    @property
    def states(self) -> tuple[Label, ...]:
        """The states that the user knows. Of a transfer function's, the first is its output."""
        return self.outputs if self.den else labelled("x", len(self.A), self.names, self.units)

    @property
    def outputs(self) -> tuple[Label, ...]:
        names, units = self.output_names, self.output_units
        if self.den:
            names, units = names or self.names, units or self.units
        return labelled("y", len(self.C), names, units)

    @property
    def inputs(self) -> tuple[Label, ...]:
        return labelled("u", len(self.B[0]), self.input_names, self.input_units)

    @property
    def signals(self) -> dict[str, tuple[str, Label]]:
        """The kind and the label of each state, output and input, by its name."""
        return by_name(
            state=() if self.den else self.states, output=self.outputs, input=self.inputs
        )

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(each.name for each in self.states)


class QuantizerSettings(Section):
    kind: Literal["modulo", "zooming"] | None = None
    bits: Annotated[tuple[OutputBits, ...], BeforeValidator(_one_or_more)] | None = None
    bin_width: Sizes | None = None
    widening: Annotated[Level, Field(ge=1)] | None = None
    narrowing: Annotated[Level, Field(ge=1)] | None = None
    start: Annotated[tuple[Level, ...], Listed, Bounded] | None = None
    pretended_noise: Sizes | None = None


ZOOMING_KEYS = ("widening", "narrowing", "start", "pretended_noise")


class CodeSettings(Section):
    """The section `[code]`: k source bits become n coded bits at each step that sends."""

    kind: Annotated[str, _named_in(CODES)] = "tree"
    n: Annotated[int, Field(ge=1, le=limits.MAX_CODED_BITS)] | None = None
    k: Annotated[int, Field(ge=1, le=limits.MAX_CODED_BITS)] | None = None
    every: Annotated[int, Field(ge=1, le=limits.MAX_EVERY_STEPS)] | None = None
    field: Literal[2, 256] = 2
    density: Annotated[float, Field(gt=0, lt=1)] = 0.5
    seed: Seed | None = None
    first_block: Literal["random", "best"] | Annotated[tuple[int, ...], Listed] = "random"
    sends: Literal["measurement", "estimate"] | None = None
    float_bits: Literal[16, 32, 64] | None = None
    history: Annotated[int, Field(ge=0, le=limits.MAX_CODED_BITS // 16)] | None = None
    threshold: Sizes | None = None

    @property
    def traits(self) -> CodeKind:
        """What this kind of code is and can do."""
        return CODES[self.kind]

    @property
    def spacing(self) -> int:
        """The steps from one packet to the next: `every`, or else 1."""
        return self.every or 1

    @property
    def unit_bits(self) -> int:
        """What n and k must be multiples of: a byte over GF(256), or else a bit."""
        return 8 if self.field == 256 else 1


FLOAT_KEYS = ("sends", "float_bits", "history", "threshold")


class LinkSettings(Section):
    """What can happen to a packet in either direction. Times without `_s` count in steps."""

    delay: Delay = 0
    jitter: Delay = 0
    delay_s: Size | None = None
    jitter_s: Size | None = None
    reorder: Probability = 0.0
    duplicate: Probability = 0.0
    outages: Annotated[tuple[Annotated[tuple[Step, Step], Listed], ...], Listed, Bounded] = ()

    @property
    def longest_delay(self) -> int:
        """The most steps that the keys in steps can add up to."""
        return self.delay + self.jitter + (REORDER_STEPS if self.reorder else 0)


REORDER_STEPS = 2  # held back this long, a packet arrives after the next one


class TraceSettings(Section):
    """A measured log, and how to read it. Loading replaces `file` by the packed keys."""

    file: str | None = None
    format: Literal["auto", "flags", "sequence", "ping"] = "auto"
    pattern: Annotated[str, Field(min_length=1, max_length=2000)] | None = None
    stream: str | None = None
    column: Columns | None = None
    one: Literal["auto", "lost", "received"] = "auto"
    lost_values: Annotated[Cells, Field(max_length=100)] | None = None
    delay_column: Columns | None = None
    delay_unit: Literal["s", "ms", "us", "ns"] | None = None
    time_column: str | int | None = None
    time_unit: Literal["days", "s", "ms", "us", "ns"] | None = None
    period_s: Positive | None = None
    timing: bool = False
    start: Step | None = None
    added_loss: Probability | None = None
    losses: str | None = None
    delays: str | None = None
    times: str | None = None
    round_trip: bool | None = None


class ChannelSettings(TraceSettings, LinkSettings, Pluggable):
    """The section `[channel]`: the link from the sensor to the controller."""

    kind: Annotated[str, _named_in(LINKS)] = "bec"
    p: Probability | None = None
    packet_bits: Annotated[int, Field(ge=1, le=limits.MAX_CODED_BITS)] | None = None
    burst: Annotated[float, Field(ge=1, le=1e9)] | None = None
    good_to_bad: Probability | None = None
    bad_to_good: Annotated[float, Field(ge=1e-9, le=1)] | None = None
    loss_good: Probability = 0.0
    loss_bad: Probability = 1.0
    header: Literal["protected", "lost"] = "protected"
    max_bytes: Annotated[int, Field(ge=1, le=limits.MAX_MESSAGE_BYTES)] | None = None

    @property
    def flips(self) -> bool:
        """Whether damaged bits arrive flipped, and not marked as erased."""
        return LINKS[self.kind].flips


# For each key that only some kinds of link have, the names of those kinds.
CHANNEL_KEYS = {
    key: tuple(name for name, other in LINKS.items() if key in other.keys)
    for kind in LINKS.values()
    for key in kind.keys
} | dict.fromkeys(TraceSettings.model_fields, ("trace",))


class CommandSettings(TraceSettings, LinkSettings):
    """The link from the controller to the actuator."""

    loss: Probability = 0.0
    burst: Annotated[float, Field(ge=1, le=1e9)] | None = None


class FeedbackSettings(LinkSettings):
    period: Step = 10
    delay: Delay = 5
    loss: Probability = 0.0
    max_memory: Annotated[int, Field(ge=2, le=limits.MAX_MEMORY_STEPS)] | None = None


class PidSettings(Section):
    """The table `controller.pid`. Each gain has a row per input and a column per output.

    Once it is loaded, it has the gains and the filter that the ISA form's `ti`, `td` and `n` give.
    """

    kp: Matrix | None = None
    ki: Matrix | None = None
    kd: Matrix | None = None
    filter_s: Size = 0.0
    ti: Positive | None = None
    td: Size | None = None
    n: Positive | None = None


class SystemSettings(Section):
    """The table `controller.system`: a linear law, in state space or as a transfer function."""

    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    D: Matrix | None = None
    num: Vector | None = None
    den: Vector | None = None
    continuous: bool = False
    sampling: Literal["tustin", "zoh"] = "tustin"


class ControllerSettings(Pluggable):
    """The section `[controller]`: the estimator and the law."""

    estimator: Annotated[str, _named_in(ESTIMATORS)] | None = None
    gain: Literal["lqr"] | Matrix = "lqr"
    pid: PidSettings | None = None
    system: SystemSettings | None = None
    integral: bool | None = None
    Q: Matrix | None = None
    R: Matrix | None = None
    setpoint: Vector | None = None
    output_setpoint: Vector | None = None
    reference: Matrix | None = None
    model_error: Sizes | None = None
    start_error: Sizes | None = None
    fallback: Fallback | None = None
    wait_s: Size | Literal["arrival"] | None = None
    timeout_s: Size | Literal["auto"] = "auto"
    horizon: Annotated[int, Field(ge=0, le=limits.MAX_HORIZON_STEPS)] = 8
    list_size: Annotated[int, Field(ge=1, le=limits.MAX_LIST_SIZE)] = 256
    # Paths that are this much less likely than the best cannot move the estimate, and are dropped.
    list_floor: Annotated[float, Field(ge=0, le=0.5)] = 1e-6
    search_budget: Annotated[int, Field(ge=2, le=2**26)] = 2**20

    @property
    def traits(self) -> EstimatorKind:
        """The estimator's properties. Until one is named, Kalman's, which rule out nothing."""
        return ESTIMATORS[self.estimator or "kalman"]

    @property
    def laws(self) -> list[str]:
        """The keys that each give a law in the place of the state feedback."""
        given = {"pid": self.pid, "system": self.system, "class": self.class_name}
        return [key for key, value in given.items() if value is not None]

    @property
    def uses_measurements(self) -> bool:
        """Whether the law is known to act on measurements as they come, and on no estimate."""
        return bool(self.pid or self.system or self.traits.holds)

    @property
    def acts_on_arrival(self) -> bool:
        """Whether the law and the actuator act when a packet comes, and keep no fixed wait."""
        return self.wait_s == "arrival"

    @property
    def known_fallback(self) -> Fallback | None:
        """The given fallback or the law's default. That of a class depends on its method."""
        if self.fallback or (self.class_name and not self.traits.holds):
            return self.fallback
        return "hold" if self.uses_measurements else "predict"


class ClockSettings(Section):
    mode: Literal["realtime", "lockstep"] = "realtime"
    speed: Annotated[float, Field(ge=1e-6, le=1e9)] = 1.0
    late: Annotated[
        tuple[Annotated[tuple[Step, Annotated[int, Field(ge=-1)]], Listed], ...], Listed, Bounded
    ] = ()


class Change(Section):
    """What changes from `step` on, or happens at it."""

    step: Step
    p: Probability | None = None
    outage: Step | None = None
    acks: bool | None = None
    command_loss: Probability | None = None
    command_outage: Step | None = None
    setpoint: Vector | None = None
    output_setpoint: Vector | None = None
    push: Vector | None = None
    load: Vector | None = None

    @property
    def last_step(self) -> int:
        """The step at which it is over."""
        return self.step + max(self.outage or 0, self.command_outage or 0)


class Requirement(Section):
    """What a signal must keep to, in all runs but a share of `chance`."""

    model_config = ConfigDict(ser_json_inf_nan="constants")

    signal: Annotated[str, Field(max_length=200)]
    range: Annotated[tuple[Annotated[float, Field(allow_inf_nan=True)], ...], Listed] | None = None
    rms: Positive | None = None
    overshoot: Size | None = None
    settling_s: Positive | None = None
    from_s: Size = 0.0
    until_s: Positive | None = None
    chance: Annotated[float, Field(ge=1 / limits.MAX_RUNS, lt=1)] = 0.01

    def steps(self, dt: float) -> builtins.range:
        """Return the steps whose samples count."""
        ends_s = self.from_s, self.until_s or math.inf
        return range(*(math.ceil(min(round(end / dt, 6), limits.MAX_STEP)) for end in ends_s))


class Scenario(Section):
    """A plant, a link and a scheme, which cannot be changed. `docs/scenarios.md` has each key.

    Get one from `load`, `build` or `from_system`, and a changed one from `load`.

    >>> import treeloop
    >>> scenario = treeloop.load("three-state")
    >>> scenario.code.n, treeloop.load(scenario, {"code.n": 20}).code.n
    (15, 20)
    """

    format: Literal[1] = 1
    name: Annotated[str, Field(max_length=200)] = "scenario"
    description: Annotated[str, Field(max_length=2000)] = ""
    seed: Seed = 0
    steps: Step | None = None
    plant: PlantSettings
    quantizer: QuantizerSettings = QuantizerSettings()
    code: CodeSettings = CodeSettings()
    channel: ChannelSettings = ChannelSettings()
    command: CommandSettings | None = None
    feedback: FeedbackSettings = FeedbackSettings()
    controller: ControllerSettings = ControllerSettings()
    clock: ClockSettings = ClockSettings()
    changes: Annotated[tuple[Change, ...], Listed, Bounded] = ()
    require: Annotated[
        tuple[Requirement, ...],
        BeforeValidator(_one_or_more),
        Field(max_length=limits.MAX_REQUIREMENTS),
    ] = ()

    def __repr_args__(self) -> list[tuple[str, object]]:
        """Return what `repr` shows. The matrices and a packed log would fill pages."""
        plant, link = self.plant, self.channel
        sizes = {"states": len(plant.A), "dt": plant.dt, "channel": link.kind, "p": link.p}
        shown = {"name": self.name, **sizes, "n": self.code.n, "k": self.code.k}
        return [(key, value) for key, value in shown.items() if value is not None]

    @property
    def parts(self) -> tuple[Pluggable, ...]:
        """The sections that can name a user's class."""
        return self.plant, self.channel, self.controller

    @property
    def has_classes(self) -> bool:
        """Whether running the scenario runs a user's code."""
        return any(part.class_name for part in self.parts)

    @property
    def needs_box(self) -> bool:
        """Whether, behind the paper's quantizer, a box around the state must tell the bins."""
        return self.code.traits.has_memory or self.controller.traits.keeps_set

    @property
    def can_act_on_arrival(self) -> bool:
        """Whether no part uses a model, which would need to know when each input took over."""
        sends_measurements = self.code.traits.sends_floats and self.code.sends != "estimate"
        return self.controller.traits.holds and sends_measurements

    @property
    def last_event(self) -> int:
        """The step by which all that it schedules has happened, or −1 for nothing."""
        outages = (*self.channel.outages, *(self.command.outages if self.command else ()))
        ends = [first + length for first, length in outages]
        ends += [change.last_step for change in self.changes]
        return max([*ends, len(self.controller.reference or ()) - 1])

    def to_dict(self) -> dict[str, Any]:
        """Return the scenario as plain tables and lists, as in its TOML file."""
        # It has a default, and yet leaving it out lets the planner choose.
        unset = {"controller": {"horizon"} - self.controller.model_fields_set}
        if self.controller.class_name and not self.controller.estimator:
            # Their defaults depend on the class's methods, so they stay as they were written.
            for title, section in (("controller", self.controller), ("code", self.code)):
                unset[title] = set(type(section).model_fields) - section.model_fields_set
        tables = as_written(self.model_dump(mode="json", exclude_none=True, exclude=unset))
        if not self.require:
            del tables["require"]  # an empty list would keep a user from adding `[[require]]`
        return tables
