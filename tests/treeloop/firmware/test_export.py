"""What `export` writes, what it refuses, and that the folder is usable as it is."""

import os
import re
import subprocess
from pathlib import Path

import pytest

import treeloop
from tests.support.firmware.builds import HERE, WARNINGS, build, constant, on_the_host, run
from tests.support.firmware.c_side import KEY, CSide
from tests.support.firmware.fuzz import SCHEMES, fuzz
from tests.support.udp import EXAMPLES, controller_program, free_udp_port

HOSTILE = [
    '*/ #error "a" /*',
    "\\",
    "??/",
    "%s%n",
    "Füllstand °C 水位",
    "a b " * 9 + "\\0",
]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def test_only_the_constants_and_the_scenario_differ_between_two_folders():
    first, second = (contents(treeloop.export(name, out=name)) for name in ("template", "pid"))
    assert first.keys() == second.keys()
    differing = {name for name in first if first[name] != second[name]}
    assert differing == {"treeloop_constants.h", "scenario.toml"}


def test_the_command_writes_what_the_function_writes(cli):
    code, output, _ = cli("export", "template", "--set", "code.n=16", "--out", "a/b")
    assert code == 0 and "README.md" in output
    assert contents(Path("a/b")) == contents(treeloop.export("template", {"code.n": 16}, out="c"))


@pytest.mark.parametrize("name", ["template", "pid", "three-state-trace", "load-step", "demo"])
def test_the_folders_scenario_has_the_scheme_of_the_given_one_and_exports_alike(name):
    folder = treeloop.export(name, out="firmware")
    assert treeloop.constants(name)["key"] == constant(folder, "SCHEME_HASH")
    assert contents(treeloop.export(folder / "scenario.toml", out="again")) == contents(folder)


def test_the_key_is_neither_read_nor_written_and_no_compiler_is_needed(monkeypatch, tmp_path):
    with_a_key = contents(treeloop.export("template", out="first"))
    monkeypatch.delenv("TREELOOP_KEY")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("PATH", "")
    assert contents(treeloop.export("template", out="second")) == with_a_key
    assert not Path("config").exists()


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        *(({"code.kind": kind}, "code.kind") for kind in ("uncoded", "repetition", "block")),
        ({"code.field": 256}, "code.field"),
        ({"code.kind": "plain", "code.sends": "estimate"}, "code.sends"),
        ({"code.n": 4096, "quantizer.bits": [24]}, "feedback.max_memory"),
    ],
    ids=str,
)
def test_any_other_scheme_is_refused_with_its_key(keys, named):
    with pytest.raises(treeloop.InputError, match=f"^{named}: "):
        treeloop.export("template", keys, out="firmware")
    assert not Path("firmware").exists()


@pytest.mark.parametrize("existing", ["firmware", "firmware/notes", "firmware/.hidden"])
def test_what_exists_is_kept(existing, cli):
    Path(existing).parent.mkdir(exist_ok=True)
    Path(existing).write_text("mine")
    code, _, error = cli("export", "template", "--out", "firmware")
    assert code == 2 and "--out: firmware exists" in error
    assert contents(Path()) == {existing: b"mine"}


def test_a_place_that_cannot_be_written_is_named(cli):
    Path("file").touch()
    code, _, error = cli("export", "pid", "--out", "file/firmware")
    assert code == 1 and "cannot write file/firmware" in error


def test_names_stay_text(gcc):
    outputs = {"plant.C": [[1, 0]] * len(HOSTILE), "plant.output_names": HOSTILE}
    name = "a\nline */ \\\n#error"
    folder = treeloop.export("template", outputs | {"name": name, "code.kind": "plain"}, out="c")
    Path("main.c").write_text("""
        #include <stdio.h>
        #include "treeloop_plant.h"
        int main(void) {
            const char *names[] = TREELOOP_OUTPUT_NAMES;
            for (int i = 0; i < TREELOOP_OUTPUTS; i++) puts(names[i]);
            return puts(TREELOOP_NAME) < 0;
        }""")
    assert run(build(folder, "main", "gcc", "main.c")) == "\n".join([*HOSTILE, name, ""])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_no_level_of_optimization_gives_a_warning(scheme, compiler, gcc, clang):
    folder = treeloop.export(*SCHEMES[scheme], out="firmware")
    stricter = "-Wconversion", "-Wshadow", "-Wdouble-promotion", "-Wundef", "-Wvla"
    for level in ("-O0", "-Os", "-O3"):
        example = folder / "examples/udp/udp_plant.c"
        assert build(folder, "udp", compiler, level, *stricter, example).exists()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_has_no_variables_no_recursion_and_no_further_library(scheme, gcc):
    folder = treeloop.export(*SCHEMES[scheme], out="firmware")
    plainly = "-fno-builtin", "-fno-stack-protector", "-fno-pic", "-fcallgraph-info"
    run("gcc", "-c", *plainly, *(path.name for path in folder.glob("*.c")), cwd=folder)
    symbols = re.findall(r" ([A-Za-z]) (\S+)$", run("nm", *folder.glob("*.o")), re.MULTILINE)
    assert {kind.lower() for kind, _ in symbols} == {"t", "r", "u"}, "code, constants and calls"
    called = {name for kind, name in symbols if kind == "U" and not name.startswith("treeloop_")}
    assert called <= {"memcpy", "memmove", "memset", "fabs", "floor", "lrint"}
    graphs = "".join(path.read_text() for path in folder.glob("*.ci"))
    calls = re.findall(r'sourcename: "(\S+)" targetname: "(\S+)"', graphs)
    assert len(calls) > 50 and all(caller != callee for caller, callee in calls)
    run("tsort", input="\n".join(map(" ".join, calls)))  # which fails at a circle


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_survives_a_short_seeded_fuzz(scheme, clang):
    assert "Done 4000 runs" in fuzz(scheme, "firmware", "-seed=1", "-runs=4000", "-len_control=0")


def test_calls_out_of_turn_do_no_harm(gcc):
    python = treeloop.PlantSide("template", key=KEY)
    python._session = 1
    with CSide(on_the_host(treeloop.export("template", out="firmware"))) as side:
        assert side.packet(0) == b""
        assert side.measure([0.0]) == python.measure([0.0])
        assert side.measure([0.01]) == side.packet(1) == side.packet(-1) == b""
        for each in (side, python):
            each.actuate()
        python.measure(None)
        assert side.actuate() == python.actuate()
        assert side.measure([0.0]) == python.measure([0.0])


@pytest.mark.parametrize(
    ("keys", "command_step", "due_without_s", "due_with_s"),
    [
        ({}, 1, 0.045, 0.0),
        ({}, 0, 0.045, 0.045),
        ({"command.delay": 1}, 0, 0.045, 0.0),
        ({"controller.wait_s": 0.02}, 1, 0.02, 0.02),
        ({"controller.wait_s": "arrival", "command.jitter_s": 0.07}, 0, 0.045, 0.0),
    ],
    ids=["in time", "an old command", "a late link", "a wait", "on arrival"],
)
def test_it_tells_when_to_actuate(keys, command_step, due_without_s, due_with_s, gcc):
    scenario = treeloop.load("pid", keys | {"plant.dt": 0.05})
    controller, commands = treeloop.ControllerSide(scenario, key=KEY), []
    with CSide(on_the_host(treeloop.export(scenario, out="firmware"))) as side:

        def due_s():
            return next(ms / 1000 for ms in range(50) if side.is_due(1000 * ms))

        for step in range(2):
            if step:
                side.actuate()
            controller.receive(side.measure([0.0]))
            commands.append(controller.command())
        assert due_s() == due_without_s
        assert side.receive(commands[command_step])
        assert due_s() == due_with_s
        side.actuate()
        assert due_s() == due_without_s


def test_a_command_that_came_early_is_due_at_its_step(gcc):
    controller = treeloop.ControllerSide("pid", key=KEY)
    with CSide(on_the_host(treeloop.export("pid", out="firmware"))) as side:
        controller.receive(side.measure([0.0]))
        assert side.receive(controller.command()) and side.receive(controller.command())
        for is_due in (True, False):
            side.actuate()
            assert side.is_due(0) == is_due


@pytest.mark.parametrize("flag", ["-Ofast", "-ffinite-math-only", "-fsingle-precision-constant"])
def test_flags_that_change_the_arithmetic_are_refused(flag, gcc):
    folder = treeloop.export("template", out="firmware")
    with pytest.raises(AssertionError, match=r"without -ffast-math|needs_64_bit_doubles"):
        run("gcc", flag, "-c", folder / "treeloop_plant.c")


def test_the_sketch_compiles(gcc):
    folder = treeloop.export("template", out="firmware")
    as_arduino_does = "-x", "c++", "-std=gnu++11", "-include", HERE / "Arduino.h", f"-I{folder}"
    run("g++", *WARNINGS, *as_arduino_does, "-c", folder / "examples/radio/radio.ino")
    assert " U treeloop_measure\n" in run("nm", "radio.o"), "it calls C, and not C++"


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
