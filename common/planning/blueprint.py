"""A scenario checked as a whole, with all that it leaves open worked out."""

import hashlib
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from common import limits
from common.arrays import Floats
from common.coding.block_codes import best_rows, repetition_rows
from common.coding.exponents import Memoryless
from common.coding.lattice import Lattice
from common.coding.tree_code import ToeplitzCode
from common.errors import InputError
from common.planning.channel_law import memoryless_twin
from common.planning.modulo_sizing import Sizer, Sizing
from common.planning.source_bits import choose_k
from common.plant.canonical_form import BoxDynamics, CanonicalForm
from common.plant.gains import checked_gain, lqr_gain
from common.plant.model import LinearModel, build_model
from common.plant.noise import per_component
from common.scenario.schema import EstimatorName, PlantSettings, QuantizerSettings, Scenario
from common.streams import derive_seed, run_seed

_DEFAULT_MEMORY_STEPS = 10_000
_PAPER_N = 15


class TooFewBits(InputError):
    """No quantizer of this many bits can follow the plant."""


@dataclass(frozen=True, eq=False)
class Blueprint:
    """What every node derives, identically, from the same scenario."""

    scenario: Scenario  # resolved: it names every derived value
    model: LinearModel
    form: CanonicalForm
    box: BoxDynamics
    lattice: Lattice
    unambiguous: bool  # whether the hypercuboid always identifies the bin
    gain: Floats
    lqr_gain: Floats
    n: int
    k: int
    first_block: tuple[int, ...] | None
    channel: Memoryless
    estimator: EstimatorName
    max_memory: int
    state_limit: Floats

    @property
    def seed(self) -> int:
        return self.scenario.seed

    @property
    def is_tree(self) -> bool:
        return self.scenario.code.kind == "tree"

    @property
    def flips(self) -> bool:
        return self.channel.kind == "flip"

    @property
    def lockstep(self) -> bool:
        return self.scenario.clock.mode == "lockstep"

    @property
    def period_s(self) -> float:
        return self.scenario.plant.dt / self.scenario.clock.speed

    @property
    def max_lag(self) -> int:
        """Beyond this lag the controller gives the plant up."""
        if not self.is_tree:
            return 10**6  # a baseline has no backlog; its lag only counts the steps that it lost
        return min(self.max_memory, max(64, 8192 // self.k)) + self.scenario.channel.longest_delay

    def code(self, seed: int | None = None) -> ToeplitzCode:
        """The run's code, or another draw from its ensemble."""
        settings = self.scenario.code
        if seed is None:
            seed = self.seed if settings.seed is None else settings.seed
        return ToeplitzCode(self.n, self.k, seed, settings.density, self.first_block)

    def for_run(self, index: int, code_seed: int | None = None) -> "Blueprint":
        """Run number `index` of a study: new noise, and a new code unless one is fixed."""
        scenario = self.scenario
        seed = run_seed(scenario.seed, index)
        updates: dict[str, Any] = {"seed": seed}
        if code_seed is not None:
            updates["code"] = scenario.code.model_copy(update={"seed": code_seed})
        if index and scenario.channel.kind == "trace" and scenario.channel.start is None:
            start = derive_seed(seed, "trace") % limits.MAX_STEP
            updates["channel"] = scenario.channel.model_copy(update={"start": start})
        return replace(self, scenario=scenario.model_copy(update=updates))

    def fingerprint(self) -> dict[str, str]:
        """Dotted keys and short texts, by which peers compare their scenarios."""
        texts: dict[str, str] = {}
        tables = self.scenario.model_dump(mode="json", exclude={"name", "description"})
        for title, table in tables.items():
            for name, value in table.items() if isinstance(table, dict) else [("", table)]:
                text = str(Path(value).name if name == "class" and value else value)
                text = text if text.isprintable() else ascii(text)
                if len(text) > 48:
                    text = f"{text[:32]}… #{hashlib.sha256(text.encode()).hexdigest()[:12]}"
                texts[f"{title}.{name}".rstrip(".")] = text
        return texts


def code_seed(scenario: Scenario, run: int, runs_per_code: int) -> int:
    """With one run per code, a run's code follows from its own seed, as in a single run."""
    given = scenario.code.seed
    return run_seed(scenario.seed if given is None else given, run - run % runs_per_code)


def plant_of(scenario: Scenario) -> tuple[LinearModel, Sizer]:
    """The model and its quantizers, which studies ask for again and again."""
    return _plant_of(scenario.plant.model_dump_json(exclude_none=True, exclude={"options"}))


@lru_cache(maxsize=8)
def _plant_of(settings_json: str) -> tuple[LinearModel, Sizer]:
    model = build_model(PlantSettings.model_validate_json(settings_json, strict=False))
    return model, Sizer(model)


def resolve(scenario: Scenario) -> Blueprint:
    """Raises `InputError` for a scenario that cannot work."""
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            return _resolve(scenario)
    except (FloatingPointError, OverflowError, np.linalg.LinAlgError):
        raise InputError(
            "plant.A: the plant is too ill-conditioned: its numbers overflow. Rescale its units"
        ) from None


def _resolve(scenario: Scenario) -> Blueprint:
    model, sizer = plant_of(scenario)
    optimal = lqr_gain(model, scenario.controller)
    given = scenario.controller.gain
    gain = optimal if given == "lqr" else checked_gain(model, given)
    n, k = code_size(scenario)
    channel = memoryless_twin(scenario.channel, n)
    sizing = _sizing(scenario, model, sizer, k)
    _check_combination(scenario, n, k)
    estimator = _estimator(scenario, k)
    widths = _bin_widths(scenario, model, sizing)
    unambiguous = sizer.guarantees(sizing, widths)
    if not unambiguous and estimator in ("hypercuboid", "ellipsoid"):
        raise InputError(
            f"quantizer.bin_width: too narrow for the {estimator} filter, which needs "
            f"{list(sizing.bin_width)}. Remove the key, or use the kalman estimator"
        )
    lattice = Lattice(sizing.bits, widths)
    first_block = _first_block(scenario, n, k)
    # A searched block is written out, so that the run repeats whatever the search finds later.
    searched = first_block and scenario.code.kind in ("tree", "block")
    recorded_block = first_block if searched else "random"
    max_memory = _max_memory(scenario, n, k)

    def per_output(values: tuple[Any, ...]) -> tuple[Any, ...]:
        sent = dict(zip(sizing.form.outputs, values, strict=True))
        return tuple(sent.get(i, 0 * values[0]) for i in range(model.outputs))

    resolved = scenario.model_copy(
        update={
            "quantizer": QuantizerSettings(
                bits=per_output(lattice.bits), bin_width=per_output(widths)
            ),
            "code": scenario.code.model_copy(
                update={"n": n, "k": k, "first_block": recorded_block}
            ),
            "channel": scenario.channel.model_copy(
                update={"p": channel.p} if scenario.channel.kind in ("bec", "bsc", "packet") else {}
            ),
            "feedback": scenario.feedback.model_copy(update={"max_memory": max_memory}),
            "controller": scenario.controller.model_copy(update={"estimator": estimator}),
        }
    )
    return Blueprint(
        scenario=resolved,
        model=model,
        form=sizing.form,
        box=sizing.box,
        lattice=lattice,
        unambiguous=unambiguous,
        gain=gain,
        lqr_gain=optimal,
        n=n,
        k=k,
        first_block=first_block,
        channel=channel,
        estimator=estimator,
        max_memory=max_memory,
        state_limit=_state_limit(scenario, model, sizing.form, lattice),
    )


def code_size(scenario: Scenario) -> tuple[int, int]:
    """n and k, as given or derived."""
    model, sizer = plant_of(scenario)
    code, bits = scenario.code, scenario.quantizer.bits
    k = code.k or (sum(bits) if bits else None)
    spare = int(code.kind != "uncoded")
    if k is not None:
        n = code.n or min(limits.MAX_CODED_BITS, max(_PAPER_N, 3 * k))
        if k + spare > n:
            raise InputError(
                f"code.k: {k} source bits leave no room for parity in code.n = {n}. "
                f"Use k ≤ {n - spare}, or a larger n"
            )
        return n, k
    fewest = _fewest_bits(sizer)
    n = code.n or max(_PAPER_N, 3 * (fewest + 1))
    most = min(n - spare, fewest + 12 * model.outputs)
    if fewest > most:
        raise TooFewBits(
            f"code.n: {n} is too few bits for this plant, which needs k ≥ {fewest}. "
            f"Use n > {fewest}"
        )
    return n, choose_k(model, sizer, memoryless_twin(scenario.channel, n), n, fewest, most)


def _fewest_bits(sizer: Sizer) -> int:
    fewest = sizer.fewest_bits()
    if fewest is None:
        raise InputError(
            "plant.A: the plant is too ill-conditioned or too fast for any quantizer of "
            f"{limits.MAX_BITS_PER_OUTPUT} bits per output. Sample it faster, or measure more of it"
        )
    return fewest


def _sizing(scenario: Scenario, model: LinearModel, sizer: Sizer, k: int) -> Sizing:
    bits = scenario.quantizer.bits
    if bits is None:
        if sizing := sizer.share(k):
            return sizing
        raise TooFewBits(
            f"code.k: {k} is too few bits for this plant. Use k ≥ {_fewest_bits(sizer)}"
        )
    if len(bits) != model.outputs or not 0 < sum(bits) <= k:
        raise InputError(
            f"quantizer.bits: needs {model.outputs} entries, one per output, that add up to at "
            f"most code.k = {k}. Remove the key to have the bits shared out"
        )
    if sizing := sizer.with_bits(bits):
        return sizing
    raise TooFewBits(
        f"quantizer.bits: {list(bits)} is too few bits for this plant, or sends an output that "
        "repeats others. Remove the key to have the bits shared out"
    )


def _bin_widths(scenario: Scenario, model: LinearModel, sizing: Sizing) -> tuple[float, ...]:
    given = scenario.quantizer.bin_width
    if given is None:
        return sizing.bin_width
    widths = per_component("quantizer.bin_width", given, model.outputs, "output")
    sent = widths[list(sizing.form.outputs)]
    if (sent < 1e-60).any():
        raise InputError("quantizer.bin_width: must be positive for each output that is sent")
    return tuple(sent.tolist())


def _check_combination(scenario: Scenario, n: int, k: int) -> None:
    code, plant = scenario.code, scenario.plant
    dense = limits.MAX_DENSE_CODED_BITS
    for applies, what, most_k in (
        (code.kind != "tree", f"the {code.kind} baseline", limits.MAX_CODEBOOK_BITS),
        (code.first_block == "best", 'first_block = "best"', limits.MAX_CODEBOOK_BITS),
        (scenario.channel.kind == "bsc", "the BSC decoder", limits.MAX_SEARCH_BITS),
        (code.density != 0.5, "a density other than 0.5", dense),
    ):
        if applies and k > most_k:
            raise InputError(f"code.k: {what} is limited to k ≤ {most_k}. Use fewer bits")
        if applies and n > dense:
            raise InputError(f"code.n: {what} is limited to n ≤ {dense}. Use fewer bits")
    if plant.external and plant.class_name:
        raise InputError("plant.external: an outside device cannot also be a plant.class")
    if not adjustable(scenario) and any(change.p is not None for change in scenario.changes):
        raise InputError("changes.p: a trace or a channel.class has no loss rate to change")


def adjustable(scenario: Scenario) -> bool:
    """Whether the channel's loss rate can change during a run."""
    return scenario.channel.kind != "trace" and scenario.channel.class_name is None


def _estimator(scenario: Scenario, k: int) -> EstimatorName:
    named = scenario.controller.estimator
    listable = k <= limits.MAX_SEARCH_BITS
    if named == "source-aided" and not listable:
        raise InputError(
            f"controller.estimator: source-aided is limited to k ≤ {limits.MAX_SEARCH_BITS}. "
            'Use "kalman"'
        )
    return named or ("source-aided" if listable else "kalman")


def _first_block(scenario: Scenario, n: int, k: int) -> tuple[int, ...] | None:
    code = scenario.code
    if code.kind == "uncoded":
        return (0,) * (n - k)
    if code.kind == "repetition":
        return repetition_rows(n, k)
    if not isinstance(code.first_block, str):
        if len(code.first_block) != n - k or not all(0 <= r < 2**k for r in code.first_block):
            raise InputError(
                f"code.first_block: needs n − k = {n - k} parity rows, each a number below 2^{k}. "
                'Or set it to "best" or "random"'
            )
        return code.first_block
    return best_rows(n, k) if code.kind == "block" or code.first_block == "best" else None


def _max_memory(scenario: Scenario, n: int, k: int) -> int:
    fits = min(limits.MAX_GENERATOR_BITS // (k * max(1, n - k)), limits.MAX_HISTORY_BITS // k)
    given = scenario.feedback.max_memory
    if given is not None and given > fits:
        raise InputError(f"feedback.max_memory: a code of this size is limited to {fits} steps")
    return given or min(fits, _DEFAULT_MEMORY_STEPS)


def _state_limit(
    scenario: Scenario, model: LinearModel, form: CanonicalForm, lattice: Lattice
) -> Floats:
    """The |x| at which rounding errors reach a thousandth of the quantizer's resolution."""
    resolution = lattice.span / np.minimum(2.0 ** np.array(lattice.bits), 256)
    # An error in x shows in the next few measurements.
    powers = [np.linalg.matrix_power(model.A, j) for j in range(max(form.chains) + 1)]
    shown = sum(np.abs(model.C[list(form.outputs)] @ power) for power in powers)
    sensitivity = (shown / resolution[:, None]).max(axis=0) * model.states
    limit: Floats = 1e-3 / np.finfo(float).eps / np.maximum(sensitivity, 1e-80)
    if (np.abs(model.x0) + model.initial.bound >= limit).any():
        raise InputError(
            "plant.x0: lies beyond what floating point can resolve with bins this narrow. "
            "Start closer to zero, or give the plant more noise or a wider quantizer.bin_width"
        )
    if scenario.plant.state_limit is not None:
        given = per_component(
            "plant.state_limit", scenario.plant.state_limit, model.states, "state"
        )
        limit = np.minimum(limit, given)
    return limit
