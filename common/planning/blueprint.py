"""A scenario checked as a whole, with all that it leaves open worked out."""

import hashlib
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from treeloop.common import limits
from treeloop.common.arrays import Floats
from treeloop.common.coding.exponents import Memoryless
from treeloop.common.coding.floats import PlainCode
from treeloop.common.coding.lattice import Lattice
from treeloop.common.errors import InputError
from treeloop.common.laws.choice import build_law
from treeloop.common.laws.law import Law
from treeloop.common.links.directions import Links, UsualTicks, command_link, forward_link
from treeloop.common.links.link import Link
from treeloop.common.planning.choice.planner import one_thread
from treeloop.common.planning.datagrams import Datagrams
from treeloop.common.planning.given_quantizer import no_quantizer, quantizer_of, state_limit
from treeloop.common.planning.plain import plain_code
from treeloop.common.planning.poles import loop_poles, poles_are_exact
from treeloop.common.planning.prediction.forecast import PlannedScheme, longest_lag
from treeloop.common.planning.resolution import completed, first_block
from treeloop.common.planning.scheme import (
    CodeDesign,
    DecoderDesign,
    FloatDesign,
    QuantizerDesign,
    Scheme,
)
from treeloop.common.planning.sizing.candidate import QuantizerCandidate
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis, analysis_of
from treeloop.common.planning.sizing.zooming import Span
from treeloop.common.planning.timeout import heartbeat_steps, timeout_steps
from treeloop.common.plant.canonical_form import BoxDynamics, CanonicalForm
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.regulator import Regulator
from treeloop.common.plant.takeovers import Takeovers
from treeloop.common.plant.targets import course_of
from treeloop.common.plant.tracker import Tracker
from treeloop.common.scenario.kinds import CodeKind, EstimatorKind
from treeloop.common.scenario.schema import Fallback, Scenario
from treeloop.common.streams import run_seed


@dataclass(frozen=True, eq=False)
class Blueprint:
    """What every node derives, identically, from the same scenario."""

    scenario: Scenario  # resolved: it names every derived value
    analysis: PlantAnalysis
    quantizer: QuantizerDesign
    n: int
    k: int
    first_block: tuple[int, ...] | None
    channel: Memoryless  # the measurements' link, as if its losses were independent
    longest_delay: int  # of a measurement, in steps
    command_lateness: tuple[int, int]  # the least and the most steps
    estimator: str
    max_memory: int
    state_limit: Floats
    skipped_steps: int = 0  # step 0 meets the seed's noise and losses of this step

    @cached_property
    def nominal(self) -> LinearModel:
        """The model as the scenario writes it, with the noise that the plant gets."""
        return self.analysis.nominal

    @cached_property
    def model(self) -> LinearModel:
        """The filter's model, which may have further noise and states for errors in the nominal."""
        return self.analysis.model

    @property
    def packet_model(self) -> LinearModel:
        """The same from one packet to the next, which is one step of the code and the filter."""
        return self.analysis.packet_model

    @cached_property
    def every(self) -> int:
        """The steps from one packet to the next. Packet j is sent at step j · `every`."""
        return self.analysis.every

    @cached_property
    def patience(self) -> int:
        """How many later packets can be sent before one arrives, rounded up."""
        return -(-self.longest_delay // self.every)

    @property
    def command_delay(self) -> int:
        """The steps by which every command is late."""
        return self.command_lateness[0]

    @property
    def steps(self) -> int:
        """The length of a run, or 0 if it has no end."""
        return self.scenario.steps or 0

    @property
    def regulator(self) -> Regulator:
        return self.analysis.regulator

    def law(self, waits: bool = True) -> Law:
        """Return a new control law, at rest. That of a perfect link never `waits`."""
        model = self.model if waits else self.analysis.ideal.model
        return build_law(self.scenario, model, self.regulator)

    @cached_property
    def fallback(self) -> Fallback:
        """What acts without a command. Only for a user's class does it take a law to tell."""
        settings = self.scenario.controller
        return settings.known_fallback or self.law().fallback(settings)

    @cached_property
    def code_traits(self) -> CodeKind:
        return self.scenario.code.traits

    @cached_property
    def estimator_traits(self) -> EstimatorKind:
        return self.scenario.controller.traits

    @cached_property
    def forward(self) -> Link:
        """The link that carries the measurements."""
        return forward_link(self.scenario, self.n)

    @cached_property
    def commands(self) -> Link | None:
        """The link that carries the commands, or None if they go straight to the actuator."""
        return command_link(self.scenario)

    @property
    def links(self) -> Links:
        return Links(self.forward, self.commands)

    @cached_property
    def datagrams(self) -> Datagrams:
        return Datagrams(self.scenario)

    @property
    def acts_on_arrival(self) -> bool:
        """If so, the model has the wait of the `usual_ticks`, and the true plant has none."""
        return self.scenario.controller.acts_on_arrival

    @cached_property
    def usual_ticks(self) -> UsualTicks:
        return UsualTicks.of(self.scenario)

    def takeovers(self) -> Takeovers | None:
        """Return what times the inputs of a new loop, if it acts on arrival."""
        if not self.acts_on_arrival:
            return None
        resting = np.array(self.scheme.resting_input)
        return Takeovers(self.scenario.plant, self.usual_ticks.actuator, resting)

    @property
    def _wait_varies(self) -> bool:
        return self.acts_on_arrival and any(link.delay_varies for link in self.links if link)

    @cached_property
    def perfect_radius(self) -> float | None:
        """The size of the loop's largest pole on a perfect link, if it is linear."""
        if not poles_are_exact(self.scenario):
            return None
        ideal = self.analysis.ideal
        poles = loop_poles(self.scenario, ideal, ideal.perfect_gains[-1])
        return None if poles is None else float(poles.max())

    @cached_property
    def radius(self) -> float | None:
        """The same with the scheme and the delays, if those are constant. It knows no losses."""
        (least, most), (soonest, latest) = self.forward.lateness, self.command_lateness
        is_constant = (least, soonest) == (most, latest) and not self._wait_varies
        return self.latest_radius if is_constant and poles_are_exact(self.scenario) else None

    @cached_property
    def latest_radius(self) -> float | None:
        """The same if everything were always as late as it can be, exact or not."""
        if not self._is_linear_scheme():
            return None
        beyond_the_usual_wait = 1 if self._wait_varies else 0  # steps, at most
        late = self.forward.lateness[1], self.command_lateness[1] + beyond_the_usual_wait
        poles = loop_poles(self.scenario, self.analysis, self._filter_gain(), late)
        return None if poles is None else float(poles.max())

    def _is_linear_scheme(self) -> bool:
        """Return whether the law gets the measurements, or a filter of them with `_filter_gain`."""
        code = self.scenario.code
        if code.threshold or (code.sends == "estimate" and self.every > 1):
            return False
        return self.estimator_traits.holds or not self.is_modulo

    def _filter_gain(self) -> Floats:
        """Return the settled gain from one packet to the next, with a column for each output."""
        settled = self.tracker.settled if self.tracker else self.analysis.perfect.update
        sent = self.tracker.sent if self.tracker else self.analysis.perfect.sent
        return settled.gain @ np.eye(self.model.outputs)[list(sent)]

    @property
    def floor_has_commands(self) -> bool:
        """Whether the floor's own commands must take the command link.

        Where each predicts a gain's next inputs, a lost one only amounts to older news.
        """
        controller = self.scenario.controller
        only_ages = controller.known_fallback == "predict" and not controller.uses_measurements
        return self.scenario.command is not None and not only_ages

    @cached_property
    def lattice(self) -> Lattice:
        return self.quantizer.lattice

    @cached_property
    def tracker(self) -> Tracker | None:
        return self.quantizer.tracker

    @property
    def unambiguous(self) -> bool:
        return self.quantizer.unambiguous

    @property
    def form(self) -> CanonicalForm:
        assert self.quantizer.canonical is not None
        return self.quantizer.canonical.form

    @property
    def box(self) -> BoxDynamics:
        assert self.quantizer.canonical is not None
        return self.quantizer.canonical.box

    @property
    def is_modulo(self) -> bool:
        """Whether it has the paper's quantizer, which cannot tell when a bin is misplaced."""
        return not (self.tracker or self.plain_code)

    @property
    def has_set(self) -> bool:
        """Whether a set holds the state: the estimator's, or the box that places Kalman's bins."""
        guarded = self.unambiguous and self.code_traits.has_memory and self.tracker is None
        return guarded or self.estimator_traits.keeps_set

    @property
    def gain(self) -> Floats:
        return self.regulator.gain

    @property
    def loses_headers(self) -> bool:
        return self.scenario.channel.header == "lost"

    @property
    def seed(self) -> int:
        return self.scenario.seed

    @cached_property
    def flips(self) -> bool:
        return self.channel.kind == "flip"

    @cached_property
    def lockstep(self) -> bool:
        return self.scenario.clock.mode == "lockstep"

    @property
    def period_s(self) -> float:
        return self.scenario.plant.dt / self.scenario.clock.speed

    @property
    def max_lag(self) -> int:
        """Beyond this lag, in packets, the decoder starts afresh."""
        if not self.code_traits.has_memory:
            return 10**6  # a baseline has no backlog; its lag only counts the steps that it lost
        most = min(self.max_memory, longest_lag(self.k, self.scenario.code.unit_bits))
        most += self.patience
        heard = (limits.MAX_UNHEARD_STEPS - 512) // self.every
        return min(most, heard) if self.loses_headers else most

    @cached_property
    def plain_code(self) -> PlainCode | None:
        """The run's packets if they hold floats, and otherwise None."""
        return plain_code(self.scenario.code, self.model) if self.code_traits.sends_floats else None

    @property
    def encoder_memory(self) -> int:
        """The most steps that one packet can speak of."""
        if self.code_traits.has_memory:
            return self.max_memory
        return 1 + (self.scenario.code.history or 0)

    @property
    def seed_of_code(self) -> int:
        return self.seed if self.scenario.code.seed is None else self.scenario.code.seed

    @cached_property
    def scheme(self) -> Scheme:
        """What the two ends are given."""
        code, controller = self.scenario.code, self.scenario.controller
        return Scheme(
            model=self.model,
            packet_model=self.packet_model,
            quantizer=self.quantizer,
            floats=self._float_design(),
            code=CodeDesign(
                n=self.n,
                k=self.k,
                field=code.field,
                seed=self.seed_of_code,
                density=code.density,
                first_block=self.first_block,
                packet_bits=self.scenario.channel.packet_bits,
                has_memory=self.code_traits.has_memory,
                max_memory=self.max_memory,
                encoder_memory=self.encoder_memory,
            ),
            decoder=DecoderDesign(
                estimator=self.estimator_traits,
                has_set=self.has_set,
                flip_p=self.channel.p if self.flips else None,
                list_size=controller.list_size,
                list_floor=controller.list_floor,
                search_budget=controller.search_budget,
                patience=self.patience,
                max_lag=self.max_lag,
            ),
            every=self.every,
            ack_period=self.scenario.feedback.period if self.code_traits.has_memory else 0,
            horizon=controller.horizon,
            resting_input=tuple(
                course_of(self.nominal, controller).resting_input(self.model).tolist()
            ),
            timeout=timeout_steps(self.scenario),
            has_command_link=self.scenario.command is not None,
            loses_headers=self.loses_headers,
        )

    def _float_design(self) -> FloatDesign | None:
        code, analysis = self.scenario.code, self.analysis
        if self.plain_code is None:
            return None
        gains = analysis.perfect_gains if code.sends == "estimate" else None
        covariance = analysis.ideal.perfect.update.covariance
        sending = code.threshold, heartbeat_steps(self.scenario, self.links)
        return FloatDesign(self.plain_code, *sending, analysis.packet_W, gains, covariance)

    def as_planned(self) -> PlannedScheme | None:
        """Return the scheme as the planner weighs it, or None if no Kalman filter settles."""
        analysis, quantizer = self.analysis, self.quantizer
        settled = analysis.zoom_sizer.settle(quantizer.sent, np.array(self.lattice.bin_width))
        if settled is None:
            return None
        span, bits = Span.MODULO, self.scenario.quantizer.bits or self.lattice.bits
        if self.tracker:
            span = Span.WORST_CASE if self.unambiguous else Span.FOUR_DEVIATIONS
        candidate = QuantizerCandidate(analysis, bits, settled, span, quantizer.canonical)
        if self.scenario.code.sends == "estimate" and self.every > 1:  # of every measurement
            candidate = replace(candidate, measured=analysis.ideal.perfect.update.covariance)
        return PlannedScheme(candidate, self.n, self.k, self.estimator)

    def for_run(self, index: int, code_seed: int | None = None) -> "Blueprint":
        """Return the blueprint of a study's run: new noise, and a new code unless one is set."""
        scenario = self.scenario
        updates: dict[str, Any] = {"seed": run_seed(scenario.seed, index)}
        if code_seed is not None:
            updates["code"] = scenario.code.model_copy(update={"seed": code_seed})
        return replace(self, scenario=scenario.model_copy(update=updates))

    def fingerprint(self) -> dict[str, str]:
        """Return a short text for each dotted key, by which peers compare their scenarios."""
        texts: dict[str, str] = {}
        tables = self.scenario.model_dump(mode="json", exclude={"name", "description", "require"})
        for title, table in tables.items():
            for name, value in table.items() if isinstance(table, dict) else [("", table)]:
                text = str(Path(value).name if name == "class" and value else value)
                text = text if text.isprintable() else ascii(text)
                if len(text) > 48:
                    text = f"{text[:32]}… #{hashlib.sha256(text.encode()).hexdigest()[:12]}"
                texts[f"{title}.{name}".rstrip(".")] = text
        return texts


def code_seed(scenario: Scenario, run: int, runs_per_code: int) -> int:
    """Return the seed of a run's code. With one run per code, it is that run's own seed."""
    given = scenario.code.seed
    return run_seed(scenario.seed if given is None else given, run - run % runs_per_code)


def resolve(scenario: Scenario, run_classes: bool = True) -> Blueprint:
    """Return the scenario's blueprint. Raises `InputError` for a scenario that cannot work.

    Without `run_classes`, no code of a user's is run, and so a plant class is not measured.
    """
    try:
        return _resolved(scenario, run_classes)
    except InputError as error:
        if scenario.plant.den:  # its matrices are ours
            error.args = (re.sub(r"^plant\.[ABC]:", "plant.den:", str(error)),)
        raise


def _resolved(scenario: Scenario, run_classes: bool) -> Blueprint:
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"), one_thread(scenario):
            analysis_of(scenario)
            with np.errstate(all="ignore"):  # the planner passes over whatever overflows
                resolved = completed(scenario, run_classes)
            return _assemble(resolved, analysis_of(resolved))
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        raise InputError(
            "plant.A: the plant is too ill-conditioned: its numbers overflow. Rescale its units"
        ) from None


def _assemble(scenario: Scenario, analysis: PlantAnalysis) -> Blueprint:
    """Build the blueprint of a scenario that names every value."""
    n, k, estimator = scenario.code.n, scenario.code.k, scenario.controller.estimator
    assert n and k and estimator and scenario.feedback.max_memory
    keeps_set = scenario.controller.traits.keeps_set
    if scenario.code.traits.sends_floats:
        quantizer = no_quantizer(analysis)
    else:
        quantizer = quantizer_of(analysis, scenario.quantizer, scenario.needs_box)
    if not quantizer.unambiguous and keeps_set and quantizer.canonical:
        raise InputError(
            f"quantizer.bin_width: too narrow for the {estimator} filter, which needs "
            f"{list(quantizer.canonical.bin_width)}. Remove the key, or use the kalman estimator"
        )
    forward, commands = forward_link(scenario, n), command_link(scenario)
    return Blueprint(
        scenario=scenario,
        analysis=analysis,
        quantizer=quantizer,
        n=n,
        k=k,
        first_block=first_block(scenario, n, k),
        channel=forward.memoryless,
        longest_delay=forward.lateness[1],
        command_lateness=commands.lateness if commands else (0, 0),
        estimator=estimator,
        max_memory=scenario.feedback.max_memory,
        state_limit=state_limit(scenario, analysis.packet_model, quantizer),
    )
