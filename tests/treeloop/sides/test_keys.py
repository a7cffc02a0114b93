"""Where the key comes from, and that it goes nowhere else."""

import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.sides import SIDES, SidesLoop

KEY = bytes(range(100, 132))


@pytest.fixture
def key_file(monkeypatch, tmp_path):
    monkeypatch.delenv("TREELOOP_KEY")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "settings"))
    return tmp_path / "settings" / "treeloop" / "key"


def understand(plant_key, controller_key):
    frame = treeloop.PlantSide("pid", key=plant_key).measure([0.0])
    return treeloop.ControllerSide("pid", key=controller_key).receive(frame)


def test_the_file_is_made_on_first_use_for_the_user_alone(key_file):
    assert understand(None, None)
    assert key_file.stat().st_mode & 0o777 == 0o600
    assert list(key_file.parent.iterdir()) == [key_file]
    assert understand(None, bytes.fromhex(key_file.read_text()))
    assert not understand(None, KEY)


@pytest.mark.slow
def test_programs_that_start_at_once_get_the_same_key(key_file):
    program = "from treeloop.sides.keys import *; input(); print(find_key(None).secret.hex())"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    programs = [subprocess.Popen([sys.executable, "-c", program], **pipes) for _ in range(4)]
    for each in programs:
        print(file=each.stdin, flush=True)
    assert {each.communicate(timeout=120)[0] for each in programs} == {key_file.read_text()}


def test_the_argument_goes_before_the_variable_and_that_before_the_file(key_file, monkeypatch):
    monkeypatch.setenv("TREELOOP_KEY", KEY.hex())
    assert understand(None, KEY) and understand(KEY.hex().upper(), bytearray(KEY))
    assert understand(f"{KEY.hex()}\n".encode(), KEY) and not understand(None, KEY[::-1])
    assert not key_file.exists()


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_a_key_file_may_be_saved_by_any_shell(key_file, encoding):
    key_file.parent.mkdir(parents=True)
    key_file.write_bytes(f"{KEY.hex()} \r\n".encode(encoding))
    assert understand(None, KEY)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("key", [b"", "", False, 32, KEY[:31], KEY.hex()[:-1], "secret" * 9])
def test_there_is_no_way_to_run_without_a_key_and_no_error_shows_one(side, key):
    with pytest.raises(treeloop.InputError) as refusal:
        side("pid", key=key)
    assert str(refusal.value) == (
        "the argument key: needs 32 bytes, or 64 hexadecimal digits. "
        "`treeloop key` prints a new key"
    )


def test_a_damaged_file_or_variable_is_named_and_kept(key_file, monkeypatch):
    key_file.parent.mkdir(parents=True)
    key_file.write_text("mine")
    with pytest.raises(treeloop.InputError, match=f"{key_file}: needs 32 bytes"):
        treeloop.PlantSide("pid")
    assert key_file.read_text() == "mine"
    monkeypatch.setenv("TREELOOP_KEY", "")
    with pytest.raises(treeloop.InputError, match="TREELOOP_KEY: needs 32 bytes"):
        treeloop.PlantSide("pid")


def test_a_folder_that_cannot_be_made_points_to_the_variable(key_file):
    key_file.parents[1].write_text("a file in the way")
    with pytest.raises(treeloop.RunError, match="Set TREELOOP_KEY"):
        treeloop.PlantSide("pid")


def test_the_command_prints_a_new_key_each_time(cli):
    (code, first, _), (_, second, _) = cli("key"), cli("key")
    assert code == 0 and understand(first, first) and not understand(first, second)


def test_sides_with_different_keys_say_how_to_copy_one(key_file, caplog):
    caplog.set_level(logging.WARNING, "treeloop")
    loop = SidesLoop("template", {"plant.A": [[0.9, 0.05], [0, 0.9]]})
    loop.controller_side = treeloop.ControllerSide(loop.scenario, key=KEY)
    assert not np.any(loop.run(200).u)
    assert caplog.text.count("keys or scenarios differ") == 1
    assert f"copy {key_file} to the other machine" in caplog.text


def test_other_rigs_beside_a_quiet_sensor_bring_no_warning(caplog):
    loop = SidesLoop(
        "template", {"code.kind": "plain", "code.threshold": 9, "plant.A": 0.5 * np.eye(2)}
    )
    for _ in range(100):
        for _ in range(10):
            loop.controller_side.receive(bytes(12))
        loop.step()
    assert not caplog.text


def test_no_key_is_in_a_run_or_a_log(monkeypatch, caplog, cli):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("TREELOOP_KEY", KEY.hex())
    loop = SidesLoop("template").run(20)
    loop.plant_side = treeloop.PlantSide(loop.scenario, key=KEY[::-1])
    treeloop.simulate(loop.run(60).scenario, steps=20, out="run")
    shown = caplog.text + repr(vars(loop.controller_side)) + cli("constants", "run")[1]
    written = [path.read_bytes() for path in Path("run").iterdir()]
    assert "differ" in shown and len(written) > 2
    for place in (shown.encode(), *written, *loop.frames, *loop.commands):
        assert not any(form in place for form in (KEY, KEY.hex().encode(), repr(KEY).encode()))


AGREED = [
    ("template", {"channel.p": 0.11, "controller.list_size": 7, "controller.timeout_s": 9}),
    ("template", {"feedback.delay": 1, "plant.names": ["a", "b"], "plant.state_limit": 99}),
    ("template", {"command.loss": 0.3, "channel.max_bytes": 32}),
    ("pid", {"channel.p": 0.3, "channel.kind": "gilbert-elliott", "channel.burst": 2, "seed": 4}),
    ("pid", {"controller.pid.kp": 45, "controller.setpoint": [0.1, 0], "plant.B": [0, 1.1]}),
    ("pid", {"changes": [{"step": 5, "load": 1}], "plant.process_noise.std": 0.1}),
]
NOT_AGREED = [
    ("template", {"seed": 4}),
    ("template", {"code.n": 9}),
    ("template", {"plant.B": [0, 0.051]}),
    ("template", {"plant.process_noise.std": 0.0101}),
    ("template", {"controller.fallback": "hold"}),
    ("pid", {"code.float_bits": 16, "code.history": 1}),
    ("pid", {"plant.dt": 0.04}),
    ("pid", {"code.threshold": 0.1}),
    ("pid", {"code.every": 2}),
]


@pytest.mark.parametrize(("name", "keys"), AGREED + NOT_AGREED)
def test_the_sides_agree_on_what_goes_over_the_wire_and_nothing_else(name, keys):
    frame = treeloop.PlantSide(name).measure([0.0])
    assert treeloop.ControllerSide(name, keys).receive(frame) == ((name, keys) in AGREED)


def test_behind_a_code_they_agree_on_the_input_that_stands_for_zero():
    keys = {"controller.fallback": "zero", "controller.setpoint": [-1, 0.1]}
    ranges = [{"plant.input_range": [lowest, 20]} for lowest in (0, -1, 1)]
    hashes = [treeloop.constants("template", keys | each)["key"] for each in ranges]
    assert hashes[0] == hashes[1] != hashes[2]
