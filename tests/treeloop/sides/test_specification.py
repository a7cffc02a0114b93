"""What the protocol page says of frames and of the filter is enough to write a side."""

import hashlib
import json
import math
import struct
from functools import partial
from itertools import dropwhile, groupby
from pathlib import Path

import control
import numpy as np
import pytest
from scipy.stats import truncnorm

import treeloop
from tests.support.vectors import FILTERED, published
from treeloop.common.coding.zoom import dither
from treeloop.common.protocol.frames import Command, Format, Frame, Request, Start
from treeloop.observer.actuator import Plan
from treeloop.sides.agreement import on_a_real_link

PAGE = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text(encoding="utf-8")
FILTER, FRAMES = published("filter"), published("frames")
KEY = bytes(range(32))
HASH, SESSION, STEP = 0x01020304, 0x0A0B0C0D, 4101
FRAME, COMMAND, REQUEST = range(3)


def varint(number):
    return bytes([number]) if number < 128 else bytes([128 + number % 128]) + varint(number // 128)


def message(kind, flags, body, step=STEP, scheme=HASH, session=SESSION):
    sent = struct.pack("<H", step % 4096 + 4096 * flags) + body
    unsent = struct.pack("<BIIQ", kind, scheme, session, step)
    return sent + hashlib.blake2s(unsent + sent, key=KEY).digest()[:6]


def ages(applied, older):
    stretches = [(age, len(list(run))) for age, run in groupby(dropwhile(older.__eq__, applied))]
    return b"".join(
        varint(2 * age + 4) if count == 1 else varint(2 * age + 5) + varint(count)
        for age, count in stretches
    )


def frame_by_the_text(vector):
    start, packet, flags, body = vector.get("start"), vector.get("packet"), 0, b""
    if vector.get("call"):
        flags, body = 1, struct.pack("<I", SESSION) + varint(STEP // 4096)
    if "skew" in vector:
        flags, body = flags + 4, body + struct.pack("b", vector["skew"])
    body += varint(0 if packet is None else packet + 1)
    if start:
        flags += 2
        body += varint(STEP + 1 - start["first"]) + struct.pack("<f", start["state"])
    else:
        body += varint(STEP - vector["base"])
    body += b"\x1e\x3d"[packet:] + ages(vector["applied"], -1 if flags & 3 else 0)
    return message(FRAME, flags + 8 * vector.get("broken", False), body)


def command_by_the_text(vector):
    flags, body = 8 * vector.get("probe", False), varint(STEP - vector["measured"])
    if "upto" in vector:
        flags, body = flags + 1, body + varint(STEP + 1 - vector["upto"])
    if "join" in vector:
        flags, body = flags + 4, body + struct.pack("<I", vector["join"])
    if "resting" in vector:
        flags, body = flags + 2, body + struct.pack("<f", vector["resting"])
    return message(COMMAND, flags, body + struct.pack("<ff", 1.5, -2))


@pytest.fixture(scope="module")
def form():
    keys = {"channel.kind": "packet", "channel.packet_bits": 8, "controller.horizon": 1}
    return Format(on_a_real_link(treeloop.load("scalar", keys | {"code.n": 16})), KEY, HASH)


@pytest.mark.parametrize("vector", FRAMES["frames"])
def test_a_frames_vector_follows_from_the_text_and_from_the_product(vector, form):
    assert frame_by_the_text(vector).hex() == vector["bytes"]
    start = vector.get("start")
    frame = Frame(
        step=STEP,
        bits=0x3D1E,
        memory=STEP - vector["base"],
        ages=vector["applied"],
        skew=vector.get("skew", 0),
        start=start and Start(start["first"], (start["state"],)),
        caller=SESSION if vector.get("call") else None,
        is_broken=vector.get("broken", False),
        packet=vector.get("packet"),
    )
    assert form.pack_frame(form.fitted(frame), SESSION).hex() == vector["bytes"]


@pytest.mark.parametrize("vector", FRAMES["commands"])
def test_a_commands_vector_follows_from_the_text_and_from_the_product(vector, form):
    assert command_by_the_text(vector).hex() == vector["bytes"]
    resting = (vector["resting"],) if "resting" in vector else None
    options = vector.get("upto"), vector.get("join"), vector.get("probe", False)
    command = Command(STEP, (1.5, -2), vector["measured"], resting, *options)
    assert form.unpack_command(bytes.fromhex(vector["bytes"]), near=4000) == command
    assert form.pack_command(command, SESSION).hex() == vector["bytes"]


@pytest.mark.parametrize("vector", FRAMES["requests"])
def test_a_requests_vector_follows_from_the_text_and_from_the_product(vector, form):
    request = message(REQUEST, 7 if vector["own"] else 5, struct.pack("<I", vector["random"]))
    assert request.hex() == vector["bytes"]
    assert form.pack_request(Request(STEP, vector["random"], vector["own"]), SESSION) == request


@pytest.mark.parametrize("delay", [0, 2])
def test_a_plants_side_written_from_the_page_is_controlled_through_a_restart(delay):
    plant, link = {"A": 1.1, "B": 1, "C": 1}, {"delay": delay}
    scenario = treeloop.build(plant=plant, code={"kind": "plain"}, command=link)
    controller, constants = treeloop.ControllerSide(scenario, key=KEY), treeloop.constants(scenario)
    session, is_first, starts, calls_from = 77, True, True, 0
    x, applied, known, played, on_the_way = 0.0, [], 0, [], [(0, b"")] * delay
    for step, w in enumerate(np.random.default_rng(0).uniform(-1, 1, 80)):
        if step == 30:
            controller = treeloop.ControllerSide(scenario, key=KEY)
        calls = step >= calls_from
        body = struct.pack("<I", session) + varint(0) if calls else b""
        body += struct.pack("<f", x) + ages(applied[known:], -1 if calls or starts else delay)
        controller.receive(
            message(FRAME, calls + 2 * starts, body, step, constants["key"], session)
        )
        on_the_way.append((step, controller.command()))
        (made, answer), u, age = on_the_way.pop(0), 0.0, -1
        flags = answer[1] >> 4 if answer else 0
        tagged = partial(
            message, flags=flags, body=answer[2:-6], step=made, scheme=constants["key"]
        )
        joined = session ^ int.from_bytes(answer[3:7], "little") if is_first else session
        if flags == 5 and answer == tagged(REQUEST, session=session):
            session ^= int.from_bytes(answer[2:6], "little")
            starts, calls_from, known = True, step + 10 + delay, step + 1
        elif answer == tagged(COMMAND, session=joined):
            rows = answer[7 if flags & 4 else 3 : -6]
            (u,), age = struct.unpack_from("<f", rows, 4 * delay), delay
            session, is_first, starts = joined, False, False
            calls_from, known = step + 1 + constants["patience"], made - answer[2]
            played.append(step)
        applied.append(age)
        x = 1.1 * x + u + w
        assert abs(x) < (5 if delay else 2) or 30 <= step < 50
    resumed = 30 + constants["patience"] + 1 + 3 * delay
    assert played == [*range(delay, 30 + delay), *range(resumed, 80)]


def test_the_filters_vector_follows_from_the_text():
    A, B, C = np.array([[1.1, 0.1], [0, 0.9]]), np.array([0, 1]), np.array([1, 0])
    W, V = np.eye(2) * truncnorm(-2.5, 2.5, scale=0.1).var(), 0.3**2 / 3 + 0.5**2 / 12
    x, P, z = np.zeros(2), np.eye(2) / 3, 0
    for t, step in enumerate(FILTER["steps"]):
        L = P @ C / (C @ P @ C + V)
        width, d = 0.5 * 2 ** (z // 64) * (1 + z % 64 / 64), dither(t)[0]
        j = math.floor(step["y"] / width + d)
        if abs(j + 0.5 - (C @ x / width + d)) > 15 / 2 - 1 / 64:
            symbol, z = 15, z + 192 + 20
        else:
            symbol, x = j % 15, x + L * ((j + 0.5 - d) * width - C @ x)
        assert (symbol, z) == (step["symbol"], step["z"])
        assert [*L, *x] == pytest.approx(step["L"] + step["x"], abs=1e-6)
        x, P, z = A @ x + B * step["u"], A @ (P - np.outer(L, C @ P)) @ A.T + W, max(0, z - 20)
    predicting = control.dlqe(A, np.eye(2), C[None], W, [[V]])[0]
    assert np.linalg.solve(A, predicting).ravel() == pytest.approx(FILTER["settled gain"], abs=1e-6)


def test_the_filters_vector_follows_from_the_product():
    scenario = treeloop.build(**FILTERED)
    side = treeloop.PlantSide(scenario)
    for t, step in enumerate(FILTER["steps"]):
        side.measure([step["y"]])
        mean, z = side._end.quantizer._track
        assert (side._end.symbol, z) == (step["symbol"], step["z"])
        assert mean == pytest.approx(step["x"], abs=1e-6)
        side._end.actuator.follow(t, Plan((step["u"],), (0.0,), t), t, "predict", t)
        side.actuate()
    gain = treeloop.constants(scenario)["filter"]["gain"]
    assert gain.ravel() == pytest.approx(FILTER["settled gain"], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("demo", {}),
        ("load-step", {}),
        ("template", {"code.every": 3, "plant.input_delay": 0.5}),
        ("template", {"controller.start_error": 0.5, "controller.model_error": 0.02}),
    ],
)
def test_the_printed_filter_gives_the_gains_of_every_step(name, keys):
    scenario = treeloop.load(name, keys)
    constants, tracker = treeloop.constants(scenario), on_a_real_link(scenario).tracker
    A, C, W, V, P = (constants["filter"][key] for key in ("A", "C", "W", "V", "P0"))
    levels = [*constants["quantizer"]["start"], *[0] * 40]
    for t, level in enumerate(levels):
        scale = 2 ** (level // 64) * (1 + level % 64 / 64)
        widths = np.array(constants["quantizer"]["bin_width"]) * scale
        L = P @ C.T @ np.linalg.inv(C @ P @ C.T + V + np.diag(widths**2 / 12))
        np.testing.assert_allclose(L, tracker.update(t).gain, rtol=1e-5, atol=1e-8)
        P = A @ (P - L @ C @ P) @ A.T + W


def test_the_command_prints_the_sampled_plant_and_its_gain(cli):
    code, output, _ = cli("constants", "demo")
    printed, scenario = json.loads(output), treeloop.load("demo")
    plant, weights = scenario.plant, scenario.controller
    sampled = control.ss(plant.A, np.reshape(plant.B, (4, 1)), plant.C, 0).sample(plant.dt)
    assert code == 0
    np.testing.assert_allclose(printed["plant"]["A"], sampled.A, atol=1e-12)
    np.testing.assert_allclose(printed["plant"]["B"], sampled.B, atol=1e-12)
    np.testing.assert_allclose(printed["gain"], control.dlqr(sampled, weights.Q, weights.R)[0])
    assert [name for name in printed if f"`{name}`" not in PAGE] == []
