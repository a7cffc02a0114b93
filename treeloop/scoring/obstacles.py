"""What rules out a bounded mean square for every scheme, ours or not."""

import numpy as np

from treeloop.common.links.directions import Links
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import MARGINAL_RADIUS, growth_bits, noisy_part, reached_part
from treeloop.common.scenario.schema import Scenario

_ROUNDING = 1e-9  # each bound is strict, so a link that lies on it must not pass by rounding


def needed_bits(model: LinearModel) -> float:
    """Return the data-rate theorem's least k: Σ log₂|λ| over the uncertain unstable modes."""
    sources = np.hstack([model.G * model.process.bound, np.diag(model.initial.bound)])
    sizes = np.abs(np.linalg.eigvals(reached_part(model.A, sources)))
    return float(np.log2(sizes[sizes > MARGINAL_RADIUS]).sum())


def too_few_bits(model: LinearModel, k: int) -> str | None:
    needed = needed_bits(model)
    if k > needed + _ROUNDING:
        return None
    return f"the data-rate theorem demands k > {needed:.3g} of every scheme"


def obstacle(scenario: Scenario, model: LinearModel, links: Links) -> str | None:
    """Return why the links, at their best scheduled rates, rule out every scheme; or None.

    Each bit that arrives at most halves the uncertainty of the fastest mode, so its mean square
    grows without bound unless ρ(A)^2t · E[2^(−2 · bits received in t steps)] falls.
    """
    forward, command = links.forward, links.commands
    needed, growth = needed_bits(model), growth_bits(noisy_part(model))
    plant = scenario.plant
    if plant.class_name or plant.external or (plant.actual and plant.actual.A) or not needed:
        return None
    known = not scenario.channel.class_name
    carried = forward.capacity if known else forward.n
    if carried <= needed + _ROUNDING:
        each = "a step" if forward.every == 1 else f"in {forward.every} steps"
        return f"the link carries {carried:.3g} bits {each}, and the plant makes {needed:.3g}"
    if not growth:
        return None
    stepwise = growth / forward.every
    if command and command.is_exact and command.silence <= 2 * stepwise + _ROUNDING:
        return f"commands are lost too often in a row: {_product(command.silence, stepwise)}"
    if not known or not forward.is_exact or forward.settings.flips:
        return None
    unbounded = "runs of losses unbound the mean square, even with perfect feedback"
    if forward.silence <= 2 * growth + _ROUNDING:
        return f"{unbounded}: {_product(forward.silence, growth)}"
    return unbounded if forward.gallager(2.0) <= 2 * growth + _ROUNDING else None


def _product(silence: float, growth: float) -> str:
    return f"P(loss after loss)·ρ(A)² = {2 ** (2 * growth - silence):.3g}, which must be below 1"
