import os
import shutil

import pytest
from hypothesis import HealthCheck, settings

import treeloop
from treeloop.common.planning.blueprint import resolve
from treeloop.common.planning.choice import policy

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# So that no test or example reads or makes the user's own key file.
os.environ["TREELOOP_KEY"] = bytes(range(32)).hex()


@pytest.fixture
def need():
    """Skips where a tool is missing, unless TREELOOP_TEST_REQUIRE names it: then it fails."""

    def check(tool, present, reason):
        if not present:
            required = tool in os.environ.get("TREELOOP_TEST_REQUIRE", "").split(",")
            (pytest.fail if required else pytest.skip)(reason)

    return check


@pytest.fixture
def blueprint():
    def build(name="three-state", overrides=None, **options):
        return resolve(treeloop.load(name, overrides, **options))

    return build


@pytest.fixture
def unrounded(monkeypatch):
    """The engine keeps every digit of its inputs, so that two loops can be held equal."""
    monkeypatch.setattr("treeloop.controller.steering.needs_rounding", lambda _: False)


@pytest.fixture
def full_effort():
    """`design` simulates as much as it does for a user."""


@pytest.fixture(autouse=True)
def less_effort(request, monkeypatch):
    if "full_effort" not in request.fixturenames:
        for name, steps in {"KERNEL": 30_000, "CLASS": 4000, "ENGINE": 2000}.items():
            monkeypatch.setattr(policy, f"{name}_STEPS", steps)


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in list(os.environ):
        if name.startswith("TREELOOP_MQTT_") or name == "TREELOOP_RUNS":
            monkeypatch.delenv(name)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs `treeloop` in this process. Gives the exit code, standard output and standard error."""
    from treeloop.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["treeloop", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def chromium(need):
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    need("browser", path, "Chromium is not installed")
    return path
