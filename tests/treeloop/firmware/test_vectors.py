"""The C side against the protocol's published vectors, and its hash against hashlib."""

import hashlib
import random
import re
import struct
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.firmware.builds import build, on_the_host, run
from tests.support.firmware.c_side import CSide
from tests.support.vectors import FILTERED, published

pytestmark = pytest.mark.usefixtures("gcc")

FRAMES, STEP, SESSION = published("frames"), 4101, 0x0A0B0C0D
PROGRAM = """
#include <stdio.h>
#include <string.h>
#include "treeloop_parts.h"

treeloop_plant side;
uint8_t key[32], bytes[TREELOOP_FRAME_BYTES];
float u[1];

void show(const uint8_t *from, size_t size)
{
    for (size_t i = 0; i < size; i++) printf("%02x", from[i]);
    printf(" ");
}

int main(void)
{
    for (uint8_t i = 0; i < 32; i++) key[i] = i;
    treeloop_init(&side, key, 0);
    STATEMENTS
    return 0;
}
"""


def printed_by(statements, scenario, overrides=None):
    """Run each statement in C, and return the words that it prints."""
    folder = treeloop.export(scenario, overrides, out="firmware")
    header = folder / "treeloop_constants.h"
    header.write_text(re.sub(r"(?<=SCHEME_HASH )\d+", "0x01020304", header.read_text()))
    lines = "\n".join(f'{{ {each}; puts(""); }}' for each in statements)
    Path("main.c").write_text(PROGRAM.replace("STATEMENTS", lines))
    return [line.split() for line in run(build(folder, "main", "gcc", "main.c")).splitlines()]


def printed_for_frames(statements):
    keys = {"channel.kind": "packet", "channel.packet_bits": 8, "controller.horizon": 1}
    return printed_by(statements, "scalar", keys | {"code.n": 16})


def listed(values):
    return f"{{{', '.join(map(str, values))}}}"


def test_its_hash_equals_hashlibs():
    rng = random.Random(0)
    with CSide(on_the_host(treeloop.export("pid", out="firmware"))) as side:
        for size in [*range(1, 260), 1000, 4096, 60_000]:
            key, data = rng.randbytes(32), rng.randbytes(size)
            assert side.hash(key, data) == hashlib.blake2s(data, key=key).digest()


def packing(vector):
    start, stretches = vector.get("start"), []
    for age in reversed(vector["applied"]):
        if not stretches or stretches[-1][0] != age:
            stretches.append([age, 0])
        stretches[-1][1] += 1
    return f"""
        treeloop_ages ages = {{{len(stretches)}, {listed(map(listed, stretches or [[0, 0]]))}}};
        treeloop_frame frame = {{
            .step = {STEP}, .session = {SESSION}, .bits = {{0x1e, 0x3d}},
            .memory = {STEP - vector["base"]}, .skew = {vector.get("skew", 0)},
            .calls = {"call" in vector:d}, .is_broken = {"broken" in vector:d},
            .starts = {bool(start):d}, .start = {{{start["state"] if start else 0}}},
            .packets_since_start = {STEP + 1 - start["first"] if start else 0},
        }};
        treeloop_add_ages(&frame, &ages);
        show(bytes, treeloop_pack(&frame, {vector.get("packet", -1)}, &side.key, bytes))"""


def test_it_packs_the_vectors_frames():
    packed = printed_for_frames(map(packing, FRAMES["frames"]))
    assert packed == [[each["bytes"]] for each in FRAMES["frames"]]


def test_a_tag_covers_all_of_a_very_late_step():
    step = 5 * 2**32 + 7
    statement = f"""treeloop_frame frame = {{.step = {step}}};
        show(bytes, treeloop_pack(&frame, -1, &side.key, bytes))"""
    frame = bytes.fromhex(printed_for_frames([statement])[0][0])
    tagged = struct.pack("<BIIQ", 0, 0x01020304, 0, step) + frame[:-6]
    assert frame[-6:] == hashlib.blake2s(tagged, key=bytes(range(32))).digest()[:6]


def unpacking(vector, kind, fields):
    formats, values = " ".join(["%.10g"] * len(fields)), ", ".join(f"(double)m.{f}" for f in fields)
    return f"""
        const uint8_t data[] = {listed(bytes.fromhex(vector["bytes"]))};
        treeloop_{kind} m;
        printf("%d ", treeloop_unpack_{kind}(data, sizeof data, 4000, &m));
        treeloop_unsent unsent = {{&side.key, TREELOOP_{kind.upper()}, {SESSION}, m.step}};
        printf("%d {formats}", treeloop_verifies(data, sizeof data, &unsent), {values})"""


def test_it_reads_and_verifies_the_vectors_commands():
    fields = "step", "news_age", "undecoded", "resting[0]", "joins", "probes", "rows"
    fields += "inputs[0][0]", "inputs[1][0]"
    lines = printed_for_frames(unpacking(each, "command", fields) for each in FRAMES["commands"])
    for line, vector in zip(lines, FRAMES["commands"], strict=True):
        given = [STEP - vector["measured"], STEP + 1 - vector.get("upto", STEP + 1)]
        given += [vector.get(key, 0) for key in ("resting", "join", "probe")]
        assert list(map(float, line)) == [True, True, STEP, *given, 2, 1.5, -2]


def test_it_reads_and_verifies_the_vectors_requests():
    fields = "step", "random", "is_own"
    lines = printed_for_frames(unpacking(each, "request", fields) for each in FRAMES["requests"])
    for line, vector in zip(lines, FRAMES["requests"], strict=True):
        assert list(map(float, line)) == [True, True, STEP, vector["random"], vector["own"]]


def test_it_gives_the_codes_vector():
    steps = published("code")["steps"]
    statements = [
        f"""treeloop_forget_before(&side.encoder, {each["base"]});
        double y = {each["y"]};
        treeloop_quantize(&side, &y, bytes);
        treeloop_encode(&side.encoder, bytes, &side.frame);
        show(side.frame.bits, 2)"""
        for each in steps
    ]
    keys = {"code.seed": 1, "code.first_block": "random", "quantizer.bin_width": [1.1946916]}
    assert printed_by(statements, "three-state", keys) == [[each["bits"]] for each in steps]


def test_it_gives_the_zooming_quantizers_vector():
    """The state is the prediction, and a gain of one then makes it the bins' centres."""
    plant = {"A": np.eye(2), "B": np.eye(2), "C": np.eye(2)}
    sizes = {"bits": [3, 2], "bin_width": [0.5, 2], "start": [64], "widening": 192, "narrowing": 20}
    scenario = treeloop.build(plant=plant, quantizer={"kind": "zooming", **sizes})
    steps = published("zooming")["steps"]
    statements = [
        f"""double y[] = {listed(each["y"])}, predicted[] = {listed(each["predicted"])};
        treeloop_filter *filter = &side.sensor.shared;
        memcpy(filter->x, predicted, sizeof predicted);
        filter->gain[0][0] = filter->gain[1][1] = 1;
        side.step = {step};
        treeloop_quantize(&side, y, bytes);
        printf("%d %f %f", bytes[0], filter->x[0], filter->x[1])"""
        for step, each in enumerate(steps)
    ]
    for line, each in zip(printed_by(statements, scenario), steps, strict=True):
        wanted = [each["symbol"], *(each["centres"] or each["predicted"])]
        assert list(map(float, line)) == pytest.approx(wanted, abs=2e-6)


def test_it_gives_the_filters_vector():
    steps = published("filter")["steps"]
    statements = [
        f"""float y = {each["y"]}f;
        const treeloop_filter *filter = &side.sensor.shared;
        treeloop_measure(&side, &y, bytes);
        printf("%d %d ", side.encoder.symbols[0][0], side.sensor.zoom);
        printf("%f %f %f %f", filter->gain[0][0], filter->gain[0][1], filter->x[0], filter->x[1]);
        side.actuator.idle[0] = {each["u"]};
        treeloop_actuate(&side, u)"""
        for each in steps
    ]
    for line, each in zip(printed_by(statements, treeloop.build(**FILTERED)), steps, strict=True):
        wanted = [each["symbol"], each["z"], *each["L"], *each["x"]]
        assert list(map(float, line)) == pytest.approx(wanted, abs=2e-6)


def test_and_the_gain_that_it_settles_to():
    statement = """treeloop_quantizer_advance(&side.sensor, TREELOOP_PACKETS_TO_SETTLE);
        printf("%f %f", side.sensor.shared.gain[0][0], side.sensor.shared.gain[0][1])"""
    (line,) = printed_by([statement], treeloop.build(**FILTERED))
    assert list(map(float, line)) == pytest.approx(published("filter")["settled gain"], abs=2e-6)
