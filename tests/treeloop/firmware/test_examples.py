"""The examples in an exported folder are usable as they are."""

import os
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.firmware.builds import HERE, WARNINGS, build, run
from tests.support.firmware.c_side import KEY
from tests.support.udp import EXAMPLES, controller_program, free_udp_port

FILLED_IN = {
    'KEY[] = ""': f'KEY[] = "{KEY.hex()}"',
    "freshRandom() {": "freshRandom() { return 7;",
    "size_t size) {": "size_t size) { boardSend(bytes, size);",
    "size_t room) {": "size_t room) { return boardReceive(bytes);",
    "(float *y) {": "(float *y) { y[0] = 0.01f; return true;",
    "bool isControlled) {": "bool isControlled) { boardDrive(u[0], isControlled);",
}


def sketch(filled_in):
    """Build it as Arduino does: the library as C, and the sketch as C++."""
    folder = treeloop.export("template", out="firmware")
    text = (folder / "examples/radio/radio.ino").read_text()
    for place in filled_in:
        text = text.replace(place, FILLED_IN[place])
    Path("radio.cpp").write_text(text)
    as_a_sketch = "-std=gnu++11", "-include", HERE / "Arduino.h", f"-I{folder}"
    run("g++", *WARNINGS, *as_a_sketch, "-c", "radio.cpp", HERE / "board.cpp")
    return build(folder, "radio", "gcc", "radio.o", "board.o")


@pytest.mark.parametrize(("filled", "missing"), [(0, "KEY"), (1, "freshRandom")])
def test_the_sketch_halts_without_a_key_and_a_random_number(filled, missing, gcc):
    done = subprocess.run(
        sketch(list(FILLED_IN)[:filled]), capture_output=True, text=True, timeout=20
    )
    assert done.returncode == 3 and done.stdout.startswith(missing)


def test_filled_in_it_keeps_the_pace_and_says_when_it_is_controlled(gcc):
    controller, is_heard = (
        treeloop.ControllerSide("template"),
        [False] * 3 + [True] * 20 + [False] * 60,
    )
    pipes, driven = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}, []
    with subprocess.Popen(sketch(FILLED_IN), text=True, bufsize=1, **pipes) as board:
        for each in is_heard:
            assert controller.receive(bytes.fromhex(board.stdout.readline()))
            command = controller.command() * each
            print(len(command), *command, file=board.stdin)
            driven.append(list(map(float, board.stdout.readline().split())))
        board.kill()
    u, is_controlled, time_us = np.transpose(driven)
    assert not u[:3].any() and (u[3:23] < 0).all() and not u[-5:].any()
    assert is_controlled.tolist() == [0] * 3 + [1] * (20 + 49) + [0] * 11, "the timeout is 50 steps"
    assert set(np.diff(time_us[3:23])) == {50_000}


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [EXAMPLES / "udp.toml", "pid", "three-state-packet"], ids=str)
def test_the_makefiles_example_is_controlled_by_the_python_example(scenario, gcc, monkeypatch):
    folder, port = treeloop.export(scenario, out="firmware"), f"--port={free_udp_port()}"
    run("make", "-C", folder)
    monkeypatch.delenv("TREELOOP_KEY")  # so both take the file that the controller makes
    monkeypatch.setenv("XDG_CONFIG_HOME", str(Path("config").absolute()))
    speed = f"--speed={treeloop.load(scenario).plant.dt / 0.05}"
    with controller_program((), folder / "scenario.toml", "--host=127.0.0.1", port, speed):
        output = run(
            folder / "udp_plant", "--host=127.0.0.1", port, speed, "--steps=60", timeout=60
        )
    assert int(re.search(r"(\d+) of 60 steps had no command", output)[1]) < 30


@pytest.mark.parametrize("key", ["", "12", "zz" * 32, "00" * 33])
def test_that_example_refuses_a_bad_key(key, gcc):
    folder = treeloop.export("pid", out="firmware")
    program = build(folder, "udp", "gcc", folder / "examples/udp/udp_plant.c")
    command = program, "--host=127.0.0.1", f"--port={free_udp_port()}"
    env = os.environ | {"TREELOOP_KEY": key}
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=20)
    assert done.returncode == 2 and "treeloop key" in done.stderr
