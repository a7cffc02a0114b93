"""The quantizer that a resolved scenario names, and how far a state can go before it blurs."""

from functools import lru_cache

import numpy as np

from treeloop.common import limits
from treeloop.common.arrays import Floats
from treeloop.common.coding.lattice import Lattice
from treeloop.common.coding.zoom import Zoom, half_spans
from treeloop.common.errors import InputError
from treeloop.common.planning.choice import policy
from treeloop.common.planning.scheme import QuantizerDesign
from treeloop.common.planning.sizing import families
from treeloop.common.planning.sizing.plant_analysis import PlantAnalysis, paper_sizer
from treeloop.common.planning.sizing.zooming import sent_outputs
from treeloop.common.plant.model import LinearModel
from treeloop.common.plant.tracker import Tracker
from treeloop.common.scenario.schema import QuantizerSettings, Scenario


@lru_cache(maxsize=8)
def no_quantizer(analysis: PlantAnalysis) -> QuantizerDesign:
    """Return what stands for floats: every output, in the ideal filter's negligible bins."""
    perfect, outputs = analysis.perfect, analysis.model.outputs
    widths = np.full(outputs, perfect.widths.min())  # for an output that shows nothing
    widths[list(perfect.sent)] = perfect.widths
    lattice = Lattice((limits.MAX_BITS_PER_OUTPUT,) * outputs, tuple(widths.tolist()))
    return QuantizerDesign(tuple(range(outputs)), lattice, None, None, True)


@lru_cache(maxsize=32)
def quantizer_of(
    analysis: PlantAnalysis, settings: QuantizerSettings, needs_form: bool
) -> QuantizerDesign:
    """Build the quantizer. `needs_form` is true if it cannot do without the canonical form."""
    model, each_bits = analysis.packet_model, settings.bits or ()
    sent = sent_outputs(each_bits)
    widths = families.given_widths(settings, model.outputs, sent)
    lattice = Lattice(tuple(each_bits[i] for i in sent), tuple(widths.tolist()))
    if settings.kind == "modulo":
        if not needs_form and model.states > policy.SMALL_PLANT_STATES:
            return QuantizerDesign(sent, lattice, None, None, False)
        try:
            sizer = paper_sizer(model)
            sizing = families.modulo_sizing(sizer, each_bits, sum(each_bits))
        except InputError:
            if needs_form:
                raise
            return QuantizerDesign(sent, lattice, None, None, False)
        return QuantizerDesign(
            sent, lattice, sizing, None, sizer.guarantees(sizing, lattice.bin_width)
        )
    settled = analysis.zoom_sizer.settle(sent, widths)
    if settled is None:
        raise InputError(
            "quantizer.bits: the outputs that are sent do not show every unstable mode"
        )
    assert settings.widening and settings.narrowing
    levels = settings.widening, settings.narrowing, settings.start or ()
    zoom = Zoom(lattice.bits, lattice.bin_width, *levels)
    with np.errstate(all="ignore"):
        fits = model.bounded and (settled.worst_case() <= half_spans(lattice.bits) * widths).all()
    tracker = Tracker(model, sent, zoom, analysis.packet_W, settled.predicted)
    return QuantizerDesign(sent, lattice, None, tracker, bool(fits))


def state_limit(scenario: Scenario, model: LinearModel, quantizer: QuantizerDesign) -> Floats:
    """Return the size of each state at which the plant counts as lost.

    That is where rounding errors reach a thousandth of a bin, or the scenario's limit if lower.
    """
    lattice = quantizer.lattice
    resolution = lattice.span / np.minimum(2.0 ** np.array(lattice.bits), 256)
    if scenario.code.traits.sends_floats:  # which have no bins, so the noise's size stands in
        largest_noise = np.sqrt(model.process_covariance.diagonal().max())
        resolution = np.maximum(resolution, np.abs(model.C).max(axis=1) * largest_noise)
    # An error in x shows in the next few measurements.
    steps = quantizer.steps_to_observe(model)
    powers = [np.linalg.matrix_power(model.A, j) for j in range(steps + 1)]
    shown = sum(np.abs(model.C[list(quantizer.sent)] @ power) for power in powers)
    sensitivity = (shown / resolution[:, None]).max(axis=0) * model.states
    limit: Floats = 1e-3 / np.finfo(float).eps / np.maximum(sensitivity, 1e-80)
    limit, m = limit[: model.plant_states], model.plant_states
    places = [("plant.x0", np.abs(model.x0[:m]) + model.initial.bound[:m])]
    places.append(("controller.setpoint", np.abs(scenario.controller.setpoint or 0.0)))
    places += [("changes.setpoint", np.abs(each.setpoint or 0.0)) for each in scenario.changes]
    for key, size in places:
        if (size >= limit).any():
            raise InputError(
                f"{key}: lies beyond what floating point can resolve beside so little noise. Bring "
                "it closer to zero, or give the plant more noise or a wider quantizer.bin_width"
            )
    return np.minimum(limit, scenario.plant.state_limit or np.inf)
