"""The examples of a real link: two programs over UDP, and a Gymnasium environment."""

import importlib
import os
import re
import select
import shutil
import socket
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import treeloop
from tests.support.udp import EXAMPLES, controller_program, free_udp_port

ADDRESSES = "10.77.0.1", "10.77.0.2"
DROP_A_TENTH = """
table inet loss {
    chain arriving {
        type filter hook input priority 0;
        meta l4proto udp counter numgen random mod 10 == 0 counter drop
    }
}
"""


def run(*command, **options):
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


@pytest.fixture
def two_hosts(need):
    """Two network namespaces on one cable. Each drops a tenth of the UDP packets that reach it."""
    need("namespaces", shutil.which("ip") and shutil.which("nft"), "ip or nft is not installed")
    names, made = [f"treeloop-{os.getpid()}-{end}" for end in ("plant", "controller")], []
    try:
        for name in names:
            refused = subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode
            need("namespaces", not refused, "this user may not make network namespaces")
            made.append(name)
        ends = [["name", "cable", "netns", name] for name in names]
        run("ip", "link", "add", *ends[0], "type", "veth", "peer", *ends[1])
        for name, address in zip(names, ADDRESSES, strict=True):
            run("ip", "-n", name, "address", "add", f"{address}/24", "dev", "cable")
            run("ip", "-n", name, "link", "set", "dev", "cable", "up")
            run("ip", "netns", "exec", name, "nft", "-f", "-", input=DROP_A_TENTH)
        yield [("ip", "netns", "exec", name) for name in names]
    finally:
        for name in made:
            run("ip", "netns", "delete", name)


def balance(hosts, address, port, steps):
    """Run the two programs, and return what the plant's prints."""
    where, (plant, controller) = (f"--host={address}", f"--port={port}"), hosts
    with controller_program(controller, *where):
        program = sys.executable, EXAMPLES / "udp_plant.py"
        return run(*plant, *program, *where, f"--steps={steps}", timeout=600)


def penalty_in(output):
    return float(re.search(r"penalty (\S+)", output)[1])


@pytest.mark.slow
def test_the_udp_programs_balance_the_stick_through_real_losses(two_hosts):
    output = balance(two_hosts, ADDRESSES[1], 47811, 2000)
    for host in two_hosts:
        arrived, dropped = map(
            int, re.findall(r"packets (\d+)", run(*host, "nft", "list", "ruleset"))
        )
        assert arrived > 1900
        assert dropped / arrived == pytest.approx(0.1, abs=0.03)
    simulated = treeloop.simulate(EXAMPLES / "udp.toml", runs=100, workers=1).penalty
    print(output, f"simulated {simulated:.3f}")
    assert penalty_in(output) == pytest.approx(simulated, rel=0.15)


@pytest.mark.slow
def test_the_udp_programs_run_on_loopback():
    assert 0.5 < penalty_in(balance(((), ()), "127.0.0.1", free_udp_port(), 60)) < 3


@pytest.mark.slow
def test_the_udp_controller_takes_no_copy_of_a_frame_for_a_step():
    side, port = treeloop.PlantSide(EXAMPLES / "udp.toml"), free_udp_port()
    options = "--host=127.0.0.1", f"--port={port}", "--speed=0.0001"  # it never gives up a frame
    with controller_program((), *options), socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.connect(("127.0.0.1", port))
        udp.settimeout(30)
        for _ in range(20):
            frame = side.measure([0.0, 0.0])
            assert not side.has_command, "a command was made before its frame"
            for datagram in (frame, frame, b"stray"):
                udp.send(datagram)
            while not side.has_command:
                side.receive(udp.recv(65536))
            while select.select([udp], [], [], 0.02)[0]:
                side.receive(udp.recv(65536))
            side.actuate()
    assert side.dropped == 0


@pytest.mark.slow
def test_the_udp_controller_follows_a_restarted_plant_and_no_stranger():
    port = free_udp_port()
    options = "--host=127.0.0.1", f"--port={port}", "--speed=0.5"
    with controller_program((), *options), socket.socket(type=socket.SOCK_DGRAM) as stranger:
        for _ in range(2):  # each time from a new port
            side = treeloop.PlantSide(EXAMPLES / "udp.toml")
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                udp.connect(("127.0.0.1", port))
                for _ in range(60):
                    udp.send(side.measure([0.0, 0.0]))
                    stranger.sendto(b"stray", ("127.0.0.1", port))
                    while not side.has_command and select.select([udp], [], [], 0.1)[0]:
                        side.receive(udp.recv(65536))
                    side.actuate()
            assert side.command_age >= 0
        assert not select.select([stranger], [], [], 0)[0]


def test_the_udp_scenario_has_the_demos_stick():
    ours, demo = (treeloop.constants(each) for each in (EXAMPLES / "udp.toml", "demo"))
    np.testing.assert_equal((ours["plant"], ours["gain"]), (demo["plant"], demo["gain"]))


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("gymnasium_link")


@pytest.mark.filterwarnings("ignore:.*(infinity|unwrapped)")
def test_gymnasium_accepts_the_wrapped_environment(example):
    lossy = {"kind": "packet", "p": 0.3, "jitter": 2}
    check_env(
        example.BehindLinks(gymnasium.make("CartPole-v1"), lossy, lossy, 0.02, 0),
        skip_render_check=True,
    )


def test_an_observation_is_as_old_as_the_link_makes_it(example):
    bare, late = gymnasium.make("CartPole-v1"), {"kind": "perfect", "delay": 2}
    wrapped = example.BehindLinks(gymnasium.make("CartPole-v1"), late, None, 0.02, 0)
    direct, behind = (
        [env.reset(seed=3)[0], *(env.step(t % 2)[0] for t in range(8))] for env in (bare, wrapped)
    )
    np.testing.assert_array_equal(behind[2:], direct[:-2])


def test_the_rule_holds_the_pole_on_a_perfect_link_and_not_on_a_bad_one(example):
    assert example.steps_balanced({"kind": "perfect"}, 2) == 500
    assert example.steps_balanced({"kind": "perfect", "delay": 4}, 2) < 200
