"""What a verdict and a prediction rest on, and what they leave out."""

from collections.abc import Iterator

import numpy as np

from treeloop.common.links.directions import Links
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.modes import growth_bits
from treeloop.common.scenario.schema import Scenario
from treeloop.scoring.heavy_tails import finite_moments
from treeloop.studies.design.evaluator import Evaluation
from treeloop.studies.design.scope import law_without_formula


def notes_on(
    given: Scenario, model: LinearModel, links: Links, own: Evaluation | None
) -> list[str]:
    """Return the notes that go under the table: on the link, the prediction and the scheme."""
    notes = [*_on_the_link(given, model, links), *_on_the_prediction(given, model)]
    return notes + list(_on_the_scheme(own, links)) if own else notes


def _on_the_link(given: Scenario, model: LinearModel, links: Links) -> Iterator[str]:
    """Yield what was assumed of the link, and how near its bursts are to the limit."""
    forward, growth = links.forward, growth_bits(model.A)
    if given.channel.class_name:
        yield "The theory does not apply to a channel.class. The exponents are for channel.p."
        return
    if forward.is_log:
        yield (
            "The prediction follows the log's own bursts, over all of it. The exponents are for "
            "the two-state chain that fits it."
        )
    elif not forward.is_exact and forward.settings.flips:
        yield "The prediction and the exponents take this link's flips to be independent."
    elif not forward.is_exact:
        yield (
            f"The prediction follows a sample of {forward.steps * forward.every:,} steps of this "
            "link. The exponents are for the two-state chain that fits it."
        )
    elif forward.has_bursts and growth and forward.silence > 2 * growth:
        yield (
            f"In these bursts P(loss after loss)·ρ(A)² is {2 ** (2 * growth - forward.silence):.3g}"
            ", for whole steps. No scheme bounds the mean square unless it is below 1."
        )
    if any(change.p is not None for change in given.changes):
        yield f"The link is taken at its worst scheduled rate, {forward.p:g}, throughout."
    elif not forward.p:
        yield "The link loses nothing at random, so only the number of bits matters."
    if (command := links.commands) and any(c.command_loss is not None for c in given.changes):
        yield f"Commands are taken at their worst scheduled loss, {command.p:g}."


def _on_the_prediction(given: Scenario, model: LinearModel) -> Iterator[str]:
    if law_without_formula(given):
        return
    changes = given.changes
    left_out = {
        "the start": model.x0.any() or model.initial.bound.any(),
        "set points": np.any(given.controller.setpoint) or any(c.setpoint for c in changes),
        "the reference": given.controller.reference,
        "plant.actual": given.plant.actual,
        "loads": any(change.load for change in changes),
        "pushes": any(change.push for change in changes),
        "the input limit": model.input_range is not None,
        "your own classes": given.plant.class_name or given.controller.class_name,
    }
    if named := [name for name, present in left_out.items() if present]:
        yield f"The prediction is for the settled linear loop. It leaves out {', '.join(named)}."


def _on_the_scheme(own: Evaluation, links: Links) -> Iterator[str]:
    """Yield cautions about the scenario's own scheme and its guarantee."""
    blueprint = own.blueprint
    if own.option.mean_is_finite and finite_moments(blueprint, links) <= 2:
        yield (
            "The cost has no finite variance, so a simulated mean settles slowly. The predicted "
            "one leaves out lags of the decoder that are rarer than once in 100,000 steps."
        )
    if not blueprint.code_traits.has_memory:
        return
    if own.guaranteed and not blueprint.estimator_traits.keeps_set:
        # The paper proves its theorem for the two filters that keep a set.
        yield "The guarantee for this estimator is ours, not the paper's: see docs/paper.md."
    if own.guaranteed and blueprint.flips:
        yield "The guarantee is for maximum-likelihood decoding, which the list approaches."
