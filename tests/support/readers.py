"""Our readers of untrusted input, for Hypothesis and for the fuzzer.

Each takes bytes, and may only return or raise what the product reports as bad input.
"""

import contextlib
import functools
import json
import logging
from pathlib import Path

import msgpack
import numpy as np

import treeloop
from tests.support.network import Network
from tests.support.sides import SidesLoop, with_seeded_sessions
from treeloop.common.errors import InputError
from treeloop.common.files.text import decode_text
from treeloop.common.files.traces import parse_trace
from treeloop.common.planning.blueprint import resolve
from treeloop.common.protocol import frames, wire
from treeloop.common.protocol.messages import Hello
from treeloop.common.scenario.loading import from_tables, parse_toml
from treeloop.runtime.requests import checked_request

logging.getLogger("treeloop").setLevel(logging.ERROR)
_SCENARIOS = ("three-state-best", "three-state-bsc")


def read_trace(data):
    with contextlib.suppress(InputError):
        assert 0 <= parse_trace(decode_text(data)).lost.mean() <= 1


def read_tables(tables):
    with contextlib.suppress(InputError):
        scenario = from_tables(tables, Path("/nonexistent"))
        if not any(part.class_name for part in scenario.parts):  # those run code, by design
            treeloop.simulate(resolve(scenario).scenario, steps=3)


def read_scenario(data):
    with contextlib.suppress(InputError):
        read_tables(parse_toml(decode_text(data)))


@functools.cache
def _blueprint(name):
    return resolve(treeloop.load(name, {"feedback.period": 2, "controller.list_size": 4}, steps=9))


def running_loop(variant=0):
    """At step 4, with a controller that has just asked to rejoin."""
    network = Network(_blueprint(_SCENARIOS[variant % 2]))
    network.run_to_step(3)
    network.kill("controller")
    network.start("controller")
    network.run_until(lambda: network.sent[-1].kind == "rejoin")
    return network


def genuine_messages(variant=0):
    network = running_loop(variant)
    network.publish([checked_request(network.nodes["monitor"].run, "outage", 1, None)])
    network.finish()
    return [msgpack.unpackb(wire.encode(message)) for message in network.sent]


def read_message(data, variant=0):
    """Deliver it, as part of the current run, to every node that listens, and run on."""
    try:
        with contextlib.suppress(wire.Rejected):
            wire.decode("", data)  # whatever it is, it raises nothing else
        fields = msgpack.unpackb(data, max_array_len=2**16, max_map_len=2**16)
        topic = "/".join(fields[key] for key in ("type", "role") if key in fields)
        wire.decode(topic, data)
    except (wire.Rejected, TypeError, ValueError, msgpack.UnpackException):
        return
    network = running_loop(variant)
    fields |= {"run": network.nodes["observer"].run, "token": network.sent[-1].token}
    if fields["type"] == Hello.kind and fields["role"] in network.nodes:
        fields["node"] = network.nodes[fields["role"]].id
    network.inject(topic, msgpack.packb(fields))
    network.wait(1.0)


def genuine_datagrams():
    """Frames and commands of a start and of a restart, and a loop to which they belong."""
    scenario = _sides_scenario()
    with with_seeded_sessions(0):
        loop = SidesLoop(scenario).run(3)
        loop.controller_side = treeloop.ControllerSide(loop.scenario)
        loop.run(13)
    request = frames.Request(len(loop.frames) - 1, 9, True)
    answer = loop.plant_side._format.pack_request(request, loop.plant_side._session)
    sent = [*loop.frames, *loop.frames[-1].packets, *loop.commands, answer + loop.commands[-1]]
    return sent, loop


@functools.cache
def _sides_scenario():
    keys = {"code.n": 16, "channel.packet_bits": 8, "channel.p": 0.0, "feedback.period": 2}
    return treeloop.PlantSide("template", keys | {"controller.list_size": 4}).scenario


def read_frame(data):
    """Hand it to both sides as it is, and with tags that they accept, and run on."""
    _, loop = genuine_datagrams()
    plant, controller = loop.plant_side, loop.controller_side
    form, session = plant._format, plant._session

    def tagged(data, message, session):
        return data[:-6] + form._tag(data[:-6], message, session)

    plant.receive(data)
    controller.receive(data)
    with contextlib.suppress(wire.Rejected):
        if request := form.unpack_request(data, plant.step):
            plant.receive(tagged(data[:12], request, session) + data[12:])
    with contextlib.suppress(wire.Rejected):
        plant.receive(tagged(data, form.unpack_command(data, plant.step), session))
    with contextlib.suppress(wire.Rejected):
        frame = form.unpack_frame(data, controller.step)
        controller._requests.answer(frames.Frame(controller.step), session, is_own=True)
        granted = controller._requests.open[session].new
        for each in (session, frame.caller or 0, granted):
            controller.receive(tagged(data, frame, each))
        newcomer = treeloop.ControllerSide(loop.scenario)
        newcomer.receive(tagged(data, frame, frame.caller or 0))
        newcomer.command()
    for _ in range(3):
        controller.receive(plant.measure([0.0]))
        plant.receive(controller.command())
        assert np.isfinite(plant.actuate()).all()


def report_data(path):
    """What a report's page is given about its first run."""
    text = Path(path).read_text(encoding="utf-8")
    return json.JSONDecoder().raw_decode(text.partition("const RUNS = ")[2])[0][0]
