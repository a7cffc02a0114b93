"""What a key means when it is left out and its meaning depends on other keys.

Where one reading is the ordinary one, the key gets it. It still counts as left out, so an override
of those other keys moves it along. Where two readings are ordinary, the scenario is refused.
"""

from collections.abc import Iterator
from typing import Any, TypeVar, cast

from treeloop.common.errors import InputError
from treeloop.common.scenario.kinds import LINKS
from treeloop.common.scenario.schema import FLOAT_KEYS, CodeSettings, Scenario, Section
from treeloop.common.scenario.time_keys import IN_SECONDS, LINK_SECTIONS

Kind = TypeVar("Kind", bound=Section)

_NOISES = ("process_noise", "measurement_noise")
_LIMITS = ("input_limit", "input_range", "state_limit")
_OF_A_CODE = ("n", "k", "field", "density", "seed", "first_block")


def defaulted(section: Kind, **values: Any) -> Kind:
    """Return the section with these values for those of their keys that it leaves out."""
    given = section.model_fields_set
    filled = {key: value for key, value in values.items() if key not in given}
    return cast(Kind, type(section).model_construct(set(given), **dict(section) | filled))


def with_defaults(scenario: Scenario) -> Scenario:
    """Return the scenario with the kinds of its noises, the fate of its headers, and its scheme."""
    plant, channel = scenario.plant, scenario.channel
    for key in _NOISES:
        noise = getattr(plant, key)
        if noise.sizes and not noise.bound:
            plant = plant.model_copy(update={key: defaulted(noise, kind="gaussian")})
    if LINKS[channel.kind].loses_packets:
        channel = defaulted(channel, header="lost")
    scenario = scenario.model_copy(update={"plant": plant, "channel": channel})
    return as_on_measurements(scenario) if scenario.controller.uses_measurements else scenario


def as_on_measurements(scenario: Scenario) -> Scenario:
    """Return the scenario as such a law is usually run: with no filter, and on plain floats."""
    controller, code = defaulted(scenario.controller, estimator="hold"), scenario.code
    if controller.traits.takes_floats and _suits_floats(scenario):
        code = defaulted(code, kind="plain")
    return scenario.model_copy(update={"controller": controller, "code": code})


def _suits_floats(scenario: Scenario) -> bool:
    code, unset = scenario.code, CodeSettings()
    if any(getattr(code, key) is not None for key in FLOAT_KEYS):
        return True
    names_a_code = any(getattr(code, key) != getattr(unset, key) for key in _OF_A_CODE)
    names_a_quantizer = any(value is not None for _, value in scenario.quantizer)
    return not (names_a_code or names_a_quantizer or LINKS[scenario.channel.kind].damages_bits)


def check_nothing_is_missing(scenario: Scenario) -> None:
    """Raise one `InputError` for all the keys that cannot be assumed, with lines to paste."""
    missing = [*_of_time(scenario), *_of_noise(scenario), *_of_law(scenario), *_of_link(scenario)]
    if missing:
        raise InputError("\n".join(missing))


def _asking(key: str, why: str, readings: dict[str, str]) -> str:
    """Return the request for a key. `readings` has each value to write, with its meaning."""
    section, _, name = key.partition(".")
    lines = (f"  {name} = {value}  # {meaning}" for value, meaning in readings.items())
    which = "one of these" if len(readings) > 1 else "this"
    return "\n".join([f"{key}: missing. {why}. Write {which} under [{section}]:", *lines])


def _of_time(scenario: Scenario) -> Iterator[str]:
    given = scenario.plant.model_fields_set
    readings = {"true": "dx/dt = A x + B u, sampled every dt", "false": "x[t+1] = A x + B u"}
    if scenario.plant.den:
        readings = {"true": "num and den are in s, sampled every dt", "false": "they are in z"}
    if "dt" in given and "continuous" not in given:
        yield _asking("plant.continuous", "A plant with a dt can be meant in two ways", readings)
    if "dt" not in given and (cause := next(_in_seconds(scenario), None)):
        why = f"The length of a step is needed for {cause}"
        yield _asking("plant.dt", why, {"0.01": "put in your own seconds per step"})
        if "continuous" not in given:
            yield _asking("plant.continuous", "It goes with plant.dt", readings)


def _in_seconds(scenario: Scenario) -> Iterator[str]:
    """Yield all that counts in seconds."""
    controller = scenario.controller
    if scenario.plant.continuous:
        yield "a continuous plant"
    if scenario.plant.den and "continuous" not in scenario.plant.model_fields_set:
        yield "a transfer function in s"
    if scenario.plant.input_delay_s:
        yield "plant.input_delay_s"
    if controller.pid:
        yield "a PID"
    for key in ("from_s", "until_s", "settling_s"):
        if any(getattr(each, key) for each in scenario.require):
            yield f"require.{key}"
    if controller.system and controller.system.continuous:
        yield "a continuous law"
    if controller.wait_s and not controller.acts_on_arrival:
        yield "controller.wait_s"
    for title in LINK_SECTIONS:
        link = getattr(scenario, title)
        yield from (f"{title}.{key}" for key in IN_SECONDS.values() if getattr(link, key, None))
        if getattr(link, "timing", False):
            yield f"the times in the log of [{title}]"


def _of_noise(scenario: Scenario) -> Iterator[str]:
    plant = scenario.plant
    noises = [key for key in _NOISES if key in plant.model_fields_set]
    sized = [f"plant.{key}" for key in (*noises, *_LIMITS) if getattr(plant, key)]
    if scenario.require:
        sized.append("a requirement")
    readings = {
        "{ std = 0.01 }": "put in your own deviation, in each step",
        '{ kind = "none" }': "there is no such noise",
    }
    for key in _NOISES:
        if sized and key not in noises:
            why = f"Its size beside {sized[0]} decides the answer"
            yield _asking(f"plant.{key}", why, readings)


def _of_law(scenario: Scenario) -> Iterator[str]:
    system = scenario.controller.system
    if system is None or "continuous" in system.model_fields_set:
        return
    has_dynamics = system.A or len(system.den or ()) > 1
    if has_dynamics and scenario.plant.continuous:
        yield (
            "controller.system.continuous: missing. Beside a continuous plant, a law can be meant "
            "in two ways. Write one of these among the keys of controller.system:\n"
            "  continuous = true  # it is in s, and is sampled by Tustin's method\n"
            "  continuous = false  # it is in z, with steps of plant.dt"
        )


def _of_link(scenario: Scenario) -> Iterator[str]:
    channel = scenario.channel
    if channel.p is None or channel.class_name or "kind" in channel.model_fields_set:
        return
    share = f"{100 * channel.p:g}%"
    readings = {
        '"packet"': f"{share} of the packets are lost",
        '"gilbert-elliott"': "the same in bursts. Give their mean length too, as burst = 3",
        '"bec"': f"{share} of the bits are erased",
        '"bsc"': f"{share} of the bits are flipped",
    }
    yield _asking("channel.kind", "channel.p can be meant in several ways", readings)
