"""The same plant, law, limits and schedule on a perfect link, as a scenario of its own."""

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.scenario.schema import (
    ChannelSettings,
    ClockSettings,
    CodeSettings,
    QuantizerSettings,
)
from treeloop.simulation.engine import playable

_OF_THE_LINK = dict.fromkeys(("p", "outage", "acks", "command_loss", "command_outage"))


def without_link(blueprint: Blueprint) -> Blueprint:
    scenario = blueprint.scenario
    estimator = blueprint.estimator if blueprint.estimator_traits.takes_floats else "kalman"
    controller = scenario.controller.model_copy(update={"estimator": estimator, "wait_s": None})
    perfect = {
        "channel": ChannelSettings(kind="perfect"),
        "command": None,
        "code": CodeSettings(kind="plain", float_bits=64, sends=scenario.code.sends),
        "quantizer": QuantizerSettings(),
        "controller": controller,
        "clock": ClockSettings(),
        "changes": tuple(each.model_copy(update=_OF_THE_LINK) for each in scenario.changes),
    }
    return playable(scenario.model_copy(update=perfect))
