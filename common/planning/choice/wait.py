"""How long after its sample an input takes effect, where packets can arrive between two steps.

A longer wait delays every input, and a shorter one makes more packets count for the next step.
A law that gets plain measurements as they are keeps no wait under jitter: it acts on arrival.
"""

import numpy as np

from treeloop.common.limits import MAX_CODED_BITS
from treeloop.common.links.directions import Links
from treeloop.common.links.link import QUANTILES
from treeloop.common.planning.choice import policy
from treeloop.common.planning.prediction.delay_cost import cost_with_losses
from treeloop.common.plant.handover import share_of
from treeloop.common.plant.model import knows_time_within_a_step
from treeloop.common.scenario.schema import Scenario
from treeloop.common.scenario.time_keys import with_wait


def with_derived_wait(scenario: Scenario, run_classes: bool) -> Scenario:
    """Return the scenario with the cheapest `controller.wait_s`, if it needs one and names none."""
    links = [link for link in Links.of(scenario, MAX_CODED_BITS) if link and link.has_fractions]
    if scenario.controller.wait_s is not None or not links:
        return scenario
    if scenario.plant.external or not knows_time_within_a_step(scenario.plant):
        return with_wait(scenario, 0.0)  # no input can act between two samples, so delays round up
    if scenario.can_act_on_arrival and any(link.delay_varies for link in links):
        return with_wait(scenario, "arrival")
    # Each ends just as some packets arrive. A longer one would delay the input and gain no packet.
    places = np.searchsorted(QUANTILES, np.array(policy.SHARES_WAITED_FOR) - 1e-9)
    delays = np.sum([link.delay_quantiles[places] for link in links], axis=0)
    waits_s = [float(f"{share_of(each) * scenario.plant.dt:.9g}") for each in delays]
    if scenario.can_act_on_arrival:  # and every packet takes as long
        return with_wait(scenario, waits_s[0])
    tried = [with_wait(scenario, wait_s) for wait_s in sorted({0.0, *waits_s})]
    # Rounded, so that every machine settles a tie alike.
    return min(tried, key=lambda each: float(f"{cost_with_losses(each, run_classes):.6g}"))
