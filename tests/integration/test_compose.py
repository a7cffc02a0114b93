"""The shipped Dockerfile and compose file, on whichever images the environment names."""

import fcntl
import json
import os
import shutil
import subprocess
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import treeloop
from tests.support.processes import recorded_steps, wait_for
from treeloop.runtime.broker import free_port

ROOT = Path(__file__).parents[2]
SERVICES = ("broker", "observer", "channel", "controller", "monitor")
IMAGE = "treeloop-under-test"
pytestmark = pytest.mark.slow


def output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-2000:]
    return done.stdout.strip()


def works(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


class Stack:
    def __init__(self, command, runs):
        self.runs, self.port = runs, free_port()
        self.project = f"treelooptest{os.getpid()}"
        self._command = [*command, "--project-name", self.project]
        self._named = runs.with_name("image.yml")
        self._named.write_text(
            json.dumps({"services": {name: {"image": IMAGE} for name in SERVICES[1:]}})
        )
        self.files = ["docker-compose.yml"]
        self.settings = {"TREELOOP_RUNS": str(runs), "TREELOOP_PORT": str(self.port)}

    def compose(self, *arguments):
        files = [f"--file={file}" for file in (*self.files, self._named)]
        return output(*self._command, *files, *arguments, cwd=ROOT, env=os.environ | self.settings)

    def build_once(self, shared_folder):
        """One image serves every node in every test, whichever worker comes first."""
        with (shared_folder / "image").open("a") as mark:
            fcntl.flock(mark, fcntl.LOCK_EX)
            if not os.fstat(mark.fileno()).st_size:
                self.compose("build", "observer")
                mark.write("built")

    def up(self, **settings):
        self.settings |= settings
        self.compose("up", "--detach", "--no-build")
        self.containers = {name: self.compose("ps", "-q", name) for name in SERVICES}

    def inspect(self, service):
        return json.loads(output("docker", "inspect", self.containers[service]))[0]

    @property
    def folders(self):
        return sorted(path.parent for path in self.runs.glob("*/steps.csv"))

    def advance(self, steps):
        wait_for(lambda: self.folders, 120)
        before = sum(map(recorded_steps, self.folders))
        wait_for(lambda: sum(map(recorded_steps, self.folders)) >= before + steps, 120)

    def cut_off(self, service, until):
        network = f"{self.project}_default"
        output("docker", "network", "disconnect", network, self.containers[service])
        wait_for(until, 90)
        output("docker", "network", "connect", network, self.containers[service])

    def health(self):
        with urllib.request.urlopen(
            f"http://127.0.0.1:{self.port}/api/state", timeout=20
        ) as answer:
            return json.load(answer)["nodes"]


@pytest.fixture
def stack(need, tmp_path, tmp_path_factory):
    command = next(
        (c for c in (["docker", "compose"], ["docker-compose"]) if works(*c, "version")), None
    )
    need("docker", command and works("docker", "info"), "no Docker engine with Compose runs here")
    images = {"PYTHON": "python:3.12-slim", "MOSQUITTO": "eclipse-mosquitto:2"}
    for name, official in images.items():
        image = os.environ.get(f"TREELOOP_{name}_IMAGE", official)
        need(
            "docker",
            works("docker", "image", "inspect", image),
            f"the image {image} is not here; see docs/compose.md",
        )
    running = Stack(command, tmp_path / "not there yet")
    base = tmp_path_factory.getbasetemp()
    running.build_once(base.parent if "PYTEST_XDIST_WORKER" in os.environ else base)
    yield running
    print(running.compose("logs", "--no-color", "--tail=30"))
    running.compose("down", "--volumes")


def test_the_default_stack_balances_the_stick_and_a_lost_plant_starts_a_new_run(stack):
    stack.up()
    stack.advance(200)
    (folder,) = stack.folders
    result = treeloop.read_run(folder)
    assert np.median(np.abs(result.x[:, 0])) < 0.2
    # The demo's quantizer zooms, so there is no set. The noise check audits each of its steps.
    assert (result.summary["noise_bound_violations"], result.summary["runaways"]) == (0, 0)
    assert result.summary["telemetry_gaps"] == 0
    for service in SERVICES:
        state = stack.inspect(service)
        published = [
            port["HostIp"]
            for ports in state["NetworkSettings"]["Ports"].values()
            for port in ports or ()
        ]
        assert state["State"]["Health"]["Status"] == "healthy"
        assert output("docker", "exec", stack.containers[service], "id", "-u") != "0"
        assert published == ["127.0.0.1"] * (service == "monitor")

    stack.cut_off("channel", until=(folder / "summary.json").exists)
    assert treeloop.read_run(folder).summary["verdict"] == "diverged"
    wait_for(lambda: len(stack.folders) == 2, 90)
    stack.advance(20)
    assert f"{stack.runs}/{folder.name}" in stack.compose("logs", "monitor")
    stack.compose("down")
    assert treeloop.read_run(stack.folders[1]).summary["verdict"] == "stopped"
    assert all((folder / "report.html").exists() for folder in stack.folders)


def test_a_lockstep_stack_goes_on_after_restarts_and_a_cut(stack):
    # Only behind the paper's quantizer does the filter keep a set, which must hold the state.
    settings = "--set clock.mode=lockstep --set quantizer.kind=modulo"
    stack.up(TREELOOP_SCENARIO="fading.toml", TREELOOP_ARGS=settings)
    for service in ("controller", "broker"):
        stack.advance(200)
        stack.compose("restart", service)
    stack.advance(200)
    stack.cut_off("channel", until=lambda: stack.health()["channel"] == "silent")
    wait_for(lambda: stack.health()["channel"] == "running", 90)
    stack.advance(200)
    stack.compose("down")
    (folder,) = stack.folders
    result = treeloop.read_run(folder)
    steps = result["step"].astype(int)
    expected = treeloop.simulate(
        ROOT / "examples" / "fading.toml", {"quantizer.kind": "modulo"}, steps=int(steps[-1]) + 1
    )
    np.testing.assert_array_equal(
        result["erased"][result["gap"] == 0], expected["erased"][steps[result["gap"] == 0]]
    )
    assert (result.summary["runaways"], result.summary["diverged"]) == (0, 0)
    assert np.count_nonzero(~np.isnan(result.lag)) >= 800
    assert result.summary["containment_violations"] == 0
    assert result.summary["containment_checked"] >= 800


def test_the_secured_stack_runs_with_a_login_for_each_role_and_none_for_strangers(stack):
    stack.files.append("docker/secure.yml")
    stack.up(
        TREELOOP_SCENARIO="scalar",
        TREELOOP_RUNS=f"./{os.path.relpath(stack.runs, ROOT)}",
        TREELOOP_ARGS="--set clock.mode=lockstep",
    )
    stack.advance(20)

    def inside(service, *command):
        line = ["docker", "exec", stack.containers[service], *command]
        return subprocess.run(line, capture_output=True, text=True, timeout=120)

    passwords = {role: inside(role, "cat", "/login/password").stdout for role in SERVICES[1:]}
    assert len(set(passwords.values())) == 4
    assert min(map(len, passwords.values())) >= 32
    assert "not authorised" in inside("broker", "mosquitto_pub", "-t", "any", "-n").stderr
    login = ("-u", "controller", "-P", passwords["controller"])
    heard = inside(
        "broker", "mosquitto_sub", *login, "-t", "#", "-F", "%t", "-C", "100", "-W", "30"
    )
    assert {topic.split("/")[2] for topic in heard.stdout.split()} - {"hello"} == {"received"}
    changed = inside("monitor", "treeloop", "change", "--broker=mqtt://broker:1883", "--pause")
    assert "Accepted" in changed.stdout, changed.stderr

    stack.compose("run", "--rm", "-T", "logins")
    assert inside("channel", "cat", "/login/password").stdout == passwords["channel"]
    logs = stack.compose("logs")
    assert not any(password in logs for password in passwords.values())


def test_the_image_comes_compiled_for_a_user_who_cannot_write_to_it(stack):
    check = (
        "from treeloop.simulation.kernel.machine_code import _KEY, cache;"
        "print(cache.read(_KEY) is not None)"
    )
    container = ["docker", "run", "--rm", "--network=none", "--read-only", IMAGE]
    assert output(*container, "python", "-c", check) == "True"
