"""The exported C by itself: how it compiles, what it needs, and the calls that only it has."""

import re

import pytest

import treeloop
from tests.support.firmware.builds import build, on_the_host, run
from tests.support.firmware.c_side import KEY, CSide
from tests.support.firmware.fuzz import SCHEMES, fuzz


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
