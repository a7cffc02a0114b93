import json
import os
import random
import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest
from scipy import signal

import treeloop

EXAMPLES = Path(__file__).parents[2] / "examples"
A, B, C = [[1.1, 0.2], [0, 0.7]], [[0], [1]], [[1, 0]]


def test_every_public_name_loads():
    assert all(getattr(treeloop, name) is not None for name in treeloop.__all__)


@pytest.mark.parametrize(
    ("system", "dt", "continuous"),
    [
        (control.ss(A, B, C, 0, 0.05), None, False),
        (control.ss(A, B, C, 0, True), 0.05, False),
        (control.ss(A, B, C, 0), 0.05, True),
        (signal.dlti(A, B, C, 0, dt=0.05), None, False),
        (signal.lti(A, B, C, 0), 0.05, True),
    ],
)
def test_a_system_object_becomes_a_scenario(system, dt, continuous):
    plant = {"A": A, "B": B, "C": C, "dt": 0.05, "continuous": continuous, "x0_bound": 1}
    assert treeloop.from_system(system, dt, plant={"x0_bound": 1}) == treeloop.build(plant=plant)


def test_a_system_that_cannot_be_used_is_refused():
    with pytest.raises(treeloop.InputError, match="state-space"):
        treeloop.from_system([A, B, C])
    with pytest.raises(treeloop.InputError, match="sampling time"):
        treeloop.from_system(control.ss(A, B, C, 0))


@pytest.mark.parametrize(("plant_dt", "continuous"), [(0.05, False), (0, True)])
def test_a_law_without_a_timebase_takes_the_plants_as_in_python_control(plant_dt, continuous):
    plant, law = control.ss(A, B, C, 0, plant_dt), control.tf([2, -1], [1, 0.5], None)
    assert control.feedback(plant, law).isctime(strict=True) == continuous
    found = treeloop.from_system(plant, 0.05, controller=law).controller.system
    assert (found.continuous, found.num) == (continuous, (2, -1))


def test_a_plant_without_a_timebase_must_say_which_it_is():
    system = control.ss(A, B, C, 0, None)
    with pytest.raises(treeloop.InputError, match="may be continuous or discrete"):
        treeloop.from_system(system, 0.05)
    for continuous in (True, False):
        plant = treeloop.from_system(system, 0.05, plant={"continuous": continuous}).plant
        assert plant.continuous == continuous


@pytest.mark.parametrize(
    ("own", "arguments", "message"),
    [
        (0.05, {"plant": {"dt": 0.1}}, "the system's dt is 0.05, so plant.dt cannot be 0.1"),
        (0.05, {"dt": 0.1}, "the system's dt is 0.05, so dt cannot be 0.1"),
        (0, {"dt": 0.05, "plant": {"dt": 0.1}}, "dt is 0.05, so plant.dt cannot be 0.1"),
        (0.05, {"plant": {"continuous": True}}, "plant.continuous"),
        (0.05, {"dt": "fast"}, "dt should be a number"),
    ],
)
def test_a_systems_own_timebase_cannot_be_overridden(own, arguments, message):
    with pytest.raises(treeloop.InputError, match=message):
        treeloop.from_system(control.ss(A, B, C, 0, own), **arguments)


def test_sampling_times_that_differ_by_rounding_are_the_same():
    assert treeloop.from_system(control.ss(A, B, C, 0, 0.3), 0.1 * 3).plant.dt == 0.3
    for dt in (np.float32(0.3), np.array(0.3)):
        assert treeloop.from_system(control.ss(A, B, C, 0, 0.3), dt).plant.dt == 0.3


def test_a_frequency_response_is_refused_as_plant_and_as_law():
    response = control.frd([1, 0.5], [1, 2])
    with pytest.raises(treeloop.InputError, match=r"^from_system: .*state-space"):
        treeloop.from_system(response, 0.1)
    with pytest.raises(treeloop.InputError, match=r"^controller.system: .*state-space"):
        treeloop.from_system(control.ss(A, B, C, 0), 0.1, controller=response)


def test_bytes_come_through_loss_erasures_and_reordering_in_order():
    rng, encoder, decoder = (
        random.Random(1),
        treeloop.StreamEncoder(3, 12, 9),
        treeloop.StreamDecoder(3, 12, 9),
    )
    message, received, held, memory = rng.randbytes(900), b"", [], []
    for step in range(320):
        held.append(encoder.encode(message[3 * step : 3 * step + 3] or bytes(3)))
        rng.shuffle(held)
        while len(held) > 2:
            block, erased = (
                held.pop(),
                bytes(rng.getrandbits(8) & rng.getrandbits(8) for _ in range(12)),
            )
            if rng.random() > 0.3:
                received += decoder.decode(block, erased)
        if rng.random() < 0.3:
            encoder.acknowledge(decoder.acknowledgement())
        memory.append(encoder.memory)
    assert received[:900] == message
    assert max(memory) < 60


def test_the_nonlinear_cart_pole_is_stabilized_through_its_linear_model():
    result = treeloop.simulate(EXAMPLES / "cart-pole.toml")
    assert np.abs(result.u).max() == 5.0, "the motor saturates"
    assert np.abs(result.x[200:, 2]).max() < 0.1


def test_the_summary_says_when_reality_leaves_the_noise_bounds(cli):
    code, out, _ = cli("simulate", EXAMPLES / "cart-pole.toml", "--set", "plant.x0=[0, 0, 0.9, 0]")
    assert code == 3
    assert "plant.state_limit" in out
    assert "left the model's noise bounds" in out


@pytest.mark.slow
def test_the_custom_channel_fades():
    by_phase = (
        treeloop.simulate(EXAMPLES / "fading.toml", steps=2000)["erased"]
        .reshape(-1, 40)
        .mean(axis=0)
        / 15
    )
    assert (by_phase[0], by_phase[20]) == pytest.approx((0.1, 0.6), abs=0.06)


def test_a_custom_law_in_a_file_named_like_our_package_is_used():
    Path("controller.py").write_text(
        "class Law:\n    def __init__(self, k): self.k = k\n"
        "    def control(self, x, step): return -self.k * x\n"
    )
    result = treeloop.simulate(
        "scalar", {"controller.class": "controller.py:Law", "controller.options.k": 1.7}
    )
    np.testing.assert_array_equal(result.u, -1.7 * result.xhat)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("return 1 - bits", 'channel.kind = "bsc"'),
        ("return bits[:3]", "must return 12 values"),
        ("1 / 0", "in c.py, line 2: ZeroDivisionError"),
    ],
)
def test_a_faulty_class_is_named_without_a_traceback(cli, body, cause):
    Path("c.py").write_text(f"class C:\n    def transmit(self, step, bits, rng): {body}\n")
    code, _, err = cli("simulate", "scalar", "--set", "channel.class=c.py:C")
    assert (code, err.count("\n")) == (1, 1)
    assert cause in err


def python(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONSAFEPATH"}
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=environment, timeout=120
    )


@pytest.mark.slow
def test_a_controller_py_in_the_working_directory_disturbs_no_command():
    for name in ("controller", "common"):
        Path(f"{name}.py").write_text("raise SystemExit('the wrong file ran')")
    for command in (["run", "--steps=3"], ["simulate", "--runs=110", "--steps=50", "--workers=2"]):
        done = python("-m", "treeloop", *command)
        assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_nodes_never_import_numba():
    check = "import sys; from treeloop.{} import cli, node; print('numba' in sys.modules)"
    for role in ("observer", "channel", "controller"):
        assert python("-c", check.format(role)).stdout == "False\n"


def test_a_class_may_import_its_neighbours_and_print_but_must_return(cli):
    Path("sub").mkdir()
    Path("sub/plant_numbers.py").write_text("GROWTH = 2")
    Path("sub/p.py").write_text(
        "from plant_numbers import GROWTH\n"
        "class Good:\n    def advance(self, x, u): print(x); return GROWTH * x + u\n"
        "class Silent:\n    def advance(self, x, u): pass\n"
    )
    out = cli("simulate", "scalar", "--set=plant.class=sub/p.py:Good", "--json")[1]
    assert json.loads(out)["cost"] == treeloop.simulate("scalar").summary["cost"]
    assert (
        "must return 1 number, got None"
        in cli("simulate", "scalar", "--set=plant.class=sub/p.py:Silent")[2]
    )


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: treeloop.simulate("scalar", 100),
        lambda: treeloop.simulate("scalar", runs=10.5),
        lambda: treeloop.theory.bec(1.5),
        lambda: treeloop.theory.requirement(A, C, "hypercubiod"),
        lambda: treeloop.StreamEncoder(4, 12).encode("text"),
        lambda: treeloop.write_report("nowhere"),
    ],
)
def test_mistakes_raise_input_error(mistake):
    with pytest.raises(treeloop.InputError):
        mistake()
