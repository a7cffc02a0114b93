"""What the protocol page says of frames and of the filter is enough to write a side."""

import json
import math
import struct
from itertools import dropwhile, groupby
from pathlib import Path
from zlib import crc32

import control
import numpy as np
import pytest
from scipy.stats import truncnorm

import treeloop
from tests.support.vectors import published
from treeloop.common.coding.zoom import dither
from treeloop.common.protocol.frames import Command, Format, Frame, Request, Start
from treeloop.common.protocol.messages import Fresh
from treeloop.sides.agreement import on_a_real_link

PAGE = (Path(__file__).parents[3] / "docs" / "protocol.md").read_text(encoding="utf-8")
FILTER, FRAMES = published("filter"), published("frames")
KEY, SESSION, STEP = 0x01020304, 0x0A0B0C0D, 4101
FRAME, COMMAND, REQUEST = range(3)
FILTERED = {
    "plant": {
        **{"A": [[1.1, 0.1], [0, 0.9]], "B": [0, 1], "C": [1, 0], "x0_bound": 1},
        "process_noise": {"kind": "truncated-gaussian", "std": 0.1},
        "measurement_noise": {"kind": "uniform", "bound": 0.3},
    },
    "quantizer": {
        **{"kind": "zooming", "bits": [4], "bin_width": [0.5]},
        **{"start": [], "widening": 192, "narrowing": 20},
    },
    "code": {"n": 8, "k": 4},
    "controller": {"estimator": "kalman"},
}


def varint(number):
    return bytes([number]) if number < 128 else bytes([128 + number % 128]) + varint(number // 128)


def message(kind, flags, body, step=STEP, key=KEY, session=SESSION):
    sent = struct.pack("<H", step % 4096 + 4096 * flags) + body
    unsent = struct.pack("<BIIQ", kind, key, *((0, 0) if kind == REQUEST else (session, step)))
    return sent + struct.pack("<I", crc32(unsent + sent))


def ages(applied):
    stretches = [(age, len(list(run))) for age, run in groupby(dropwhile((0).__eq__, applied))]
    return b"".join(
        varint(2 * age + 2) if count == 1 else varint(2 * age + 3) + varint(count)
        for age, count in stretches
    )


@pytest.fixture(scope="module")
def form():
    keys = {"channel.kind": "packet", "channel.packet_bits": 8, "controller.horizon": 1}
    return Format(on_a_real_link(treeloop.load("scalar", keys | {"code.n": 16})), KEY)


@pytest.mark.parametrize("vector", FRAMES["frames"])
def test_a_frames_vector_follows_from_the_text_and_from_the_product(vector, form):
    memory, skew, packet = STEP - vector["base"], vector.get("skew", 0), vector.get("packet")
    fields, start = {}, None
    if given := vector.get("start"):
        run, first, state, u = given.values()
        fields[1] = b"\x01" + struct.pack("<I", run) + varint(first) + struct.pack("<df", state, u)
        start = Start(run, Fresh(step=first, mean=(state,)), (u,))
    fields |= {2: varint(memory)} if memory else {}
    fields |= {4: struct.pack("b", skew)} if skew else {}
    fields |= {8: varint(packet)} if packet else {}
    body = b"".join(fields.values()) + b"\x1e\x3d"[packet:] + ages(vector["applied"])
    assert message(FRAME, sum(fields), body).hex() == vector["bytes"]
    frame = Frame(STEP, 0x3D1E, memory, vector["applied"], skew, start, packet)
    assert form.pack_frame(frame, SESSION).hex() == vector["bytes"]


@pytest.mark.parametrize("vector", FRAMES["commands"])
def test_a_commands_vector_follows_from_the_text_and_from_the_product(vector, form):
    body, ack = struct.pack("<Hff", STEP - vector["known"], 1.5, -2), None
    if "upto" in vector:
        ack = vector["upto"], bytes.fromhex(vector["digest"])
        body += struct.pack("<I", STEP + 1 - ack[0]) + ack[1]
    assert message(COMMAND, 4 if ack else 0, body).hex() == vector["bytes"]
    command = Command(STEP, (1.5, -2), STEP - vector["known"], "predict", ack)
    assert form.unpack_command(bytes.fromhex(vector["bytes"]), near=4000) == command


def test_the_requests_vector_follows_from_the_text_and_from_the_product(form):
    echo = crc32(bytes.fromhex(FRAMES["frames"][0]["bytes"]))
    request = message(REQUEST, 3, struct.pack("<II", echo, 9))
    assert request.hex() == FRAMES["request for session 9"]
    assert form.pack_request(Request(STEP, echo, 9, joins=False)) == request


def test_a_plants_side_written_from_the_page_is_controlled():
    scenario = treeloop.build(plant={"A": 2, "B": 1, "C": 1}, code={"kind": "plain"})
    controller, constants = treeloop.ControllerSide(scenario), treeloop.constants(scenario)
    key, session, x = constants["key"], 77, 0.0
    for step, w in enumerate(np.random.default_rng(0).uniform(-1, 1, 50)):
        start = varint(0) + struct.pack("<I", session) + varint(0) if step == 0 else b""
        frame = message(FRAME, 1 if start else 0, start + struct.pack("<f", x), step, key, session)
        controller.receive(frame)
        command = controller.command()
        if start:
            head, echo, session = struct.unpack_from("<HII", command)
            assert (head, echo) == (7 * 4096, crc32(frame))
            command = command[14:]
        assert command == message(COMMAND, 0, command[2:-4], step, key, session)
        assert len(command) == 8 + 4 * constants["command_steps"]
        x = 2 * x + struct.unpack_from("<f", command, 4)[0] + w
        assert abs(x) < 2
    assert controller.dropped == 0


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
        side._end.actuator.follow(t, (step["u"],), t, "predict", t)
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
