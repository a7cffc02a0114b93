"""What a key means when it is left out, and when the scenario is refused for that."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import treeloop
from treeloop.common.planning.blueprint import resolve

MATRICES = {"A": 0.9, "B": 1, "C": 1}
NOISES = {"process_noise": {"std": 0.1}, "measurement_noise": {"std": 0.1}}
PLANT = MATRICES | NOISES | {"dt": 0.1, "continuous": False}
PID, PACKETS = {"pid": {"kp": 0.3}}, {"kind": "packet"}
IN_S = {"system": {"num": [1], "den": [1, 5], "continuous": True}}


def refusal(**tables):
    with pytest.raises(treeloop.InputError) as raised:
        treeloop.build(**tables)
    return str(raised.value)


@pytest.mark.parametrize(
    ("key", "tables"),
    [
        ("plant.continuous", {"plant": MATRICES | {"dt": 0.1}}),
        ("plant.dt", {"plant": MATRICES | {"continuous": True}}),
        ("plant.dt", {"controller": PID}),
        ("plant.dt", {"controller": IN_S}),
        ("plant.dt", {"command": {"jitter_s": 0.01}}),
        ("plant.dt", {"controller": {"wait_s": 0.01}}),
        ("plant.dt", {"channel": {"kind": "trace", "file": "late.csv"}}),
        ("channel.kind", {"channel": {"p": 0.1}}),
        ("plant.process_noise", {"plant": MATRICES | {"state_limit": 5}}),
        ("plant.measurement_noise", {"plant": MATRICES | {"process_noise": {"std": 1}}}),
    ],
)
def test_what_has_two_readings_is_asked_for(key, tables):
    Path("late.csv").write_text("seq,latency_ms\n1,20\n2,30\n4,25\n")
    assert f"{key}: missing" in refusal(**{"plant": MATRICES} | tables)


def test_one_refusal_has_all_the_lines_to_paste():
    law = {"system": {"num": [1], "den": [1, 5]}}
    tables = {"plant": MATRICES | {"continuous": True, "input_limit": 9}, "channel": {"p": 0.1}}
    tables["controller"] = law
    for request in refusal(**tables).replace("\n  ", "\t").splitlines():
        *path, _ = request.partition(":")[0].split(".")
        table = law["system"] if path[1:] else tables[path[0]]
        table |= tomllib.loads(request.split("\t")[1])
    assert treeloop.build(**tables).channel.kind == "packet"


@pytest.mark.parametrize(
    ("noise", "kind"),
    [
        ({"std": 1}, "gaussian"),
        ({"covariance": 1}, "gaussian"),
        ({"std": 1, "bound": 2}, "truncated-gaussian"),
    ],
)
def test_a_noise_is_cut_only_at_a_bound_that_is_given(noise, kind):
    assert treeloop.build(plant=PLANT | {"process_noise": noise}).plant.process_noise.kind == kind


@pytest.mark.parametrize(
    ("tables", "scheme"),
    [
        ({}, ("hold", "plain")),
        ({"channel": {"kind": "perfect"}, "code": {"every": 2}}, ("hold", "plain")),
        ({"controller": PID | {"estimator": "kalman"}}, ("kalman", "plain")),
        ({"controller": {"class": "laws.py:Update"}}, ("hold", "plain")),
        ({"controller": {"class": "laws.py:Update"}, "code": {"kind": "tree"}}, ("hold", "tree")),
        ({"channel": {"kind": "bec"}}, ("hold", "tree")),
        ({"code": {"n": 16}}, ("hold", "tree")),
        ({"quantizer": {"kind": "zooming"}}, ("hold", "tree")),
        ({"controller": {"class": "laws.py:Control"}}, ("source-aided", "tree")),
    ],
)
def test_a_law_on_measurements_gets_no_filter_and_no_code_that_it_lacks(tables, scheme):
    law = "class {}:\n    def {}(self, seen, step):\n        return -0.3 * seen\n"
    Path("laws.py").write_text(law.format("Update", "update") + law.format("Control", "control"))
    given = treeloop.build(**{"plant": PLANT, "controller": PID, "channel": PACKETS} | tables)
    treeloop.save(given, "saved.toml")
    for scenario in (given, treeloop.load("saved.toml")):
        blueprint = resolve(scenario)
        assert (blueprint.estimator, blueprint.scenario.code.kind) == scheme


def test_what_was_left_out_follows_an_override_and_what_was_run_stays():
    on_bits = treeloop.build(plant=PLANT, channel={"kind": "bec"})
    changed = treeloop.load(on_bits, {"channel.kind": "packet", "controller.pid": {"kp": 0.3}})
    assert (on_bits.channel.header, changed.channel.header) == ("protected", "lost")
    assert (on_bits.code.kind, changed.code.kind) == ("tree", "plain")
    assert treeloop.load(resolve(changed).scenario, {"channel.p": 0.2}).code.kind == "plain"


def test_a_logs_delays_count_unless_timing_is_off():
    Path("late.csv").write_text("seq,latency_ms\n1,20\n2,30\n4,25\n")
    log = {"channel.kind": "trace", "channel.file": "late.csv"}
    treeloop.save(treeloop.build(plant=PLANT), "saved.toml")
    timed, untimed = (
        treeloop.load("saved.toml", log | each) for each in ({}, {"channel.timing": False})
    )
    assert treeloop.load(timed, seed=1).channel.timing
    assert timed.channel.timing and timed.channel.delays and not untimed.channel.delays


def test_a_scenario_that_an_earlier_release_saved_keeps_its_filter_and_its_sampling():
    tables = treeloop.build(plant=PLANT, controller=IN_S).to_dict()
    del tables["controller"]["estimator"], tables["controller"]["system"]["sampling"]
    Path("old.toml").write_text(tomli_w.dumps(tables))
    for overrides in ({}, {"seed": 1}):
        blueprint = resolve(treeloop.load(treeloop.load("old.toml"), overrides))
        assert blueprint.scenario.controller.system.sampling == "zoh"
        assert not blueprint.estimator_traits.holds


def path(text):
    Path("path.csv").write_text(text, encoding="utf-8")
    return np.array(treeloop.load("pid", {"controller.reference": "path.csv"}).controller.reference)


@pytest.mark.parametrize(
    "text",
    [
        "t,angle,rate\n0,0,0.1\n10,1,0.1\n",
        "My move\nrate;Time (ms);Angle\n0,1;0;0\n0,1;10000;1\n",
        "time,angle,rate\nms,rad,rad/s\n0,0,0.1\n10000,1,0.1\n",
        ",time_s,x1,x2\n0,0,0,0.1\n1,10,1,0.1\n",
        "step,angle,rate\n0,0,0.1\n200,1,0.1\n",
        "# t,angle,rate\n0,0,0.1\n10,1,0.1\n",
        "% a move\n% rate angle time\n0.1 0 0\n0.1 1 10\n",
    ],
)
def test_a_reference_follows_its_times(text):
    np.testing.assert_allclose(path(text), np.column_stack([np.linspace(0, 1, 201), [0.1] * 201]))


def test_two_rows_at_one_time_are_a_jump():
    assert path("t,angle,rate\n0,0,0\n0.1,0,0\n0.1,1,0\n0.2,1,0\n")[:, 0].tolist() == [
        0,
        0,
        1,
        1,
        1,
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("speed,position\n1,2\n3,4\n", "needs one for each state"),
        ("t,angle,other\n0,1,2\n1,3,4\n", "needs one for each state"),
        ("t,angle,rate\n1,1,2\n0,3,4\n", "never fall"),
        ("t,angle,rate\n1.7e9,1,2\n", "count from the start of the run"),
        ("t (days),angle,rate\n0,1,2\n", "the unit of"),
        ("t,angle,rate\n0,1,2\n1,,4\n", "line 3"),
        ("t,angle,rate\n,1,2\n1,3,4\n", "line 2"),
        ("tout,angle,rate\n0,0,0\n1,1,0\n", "may hold times"),
        (",angle,rate\n0,0,0\n5,1,0\n", "may hold times"),
        ("when,angle,rate\n10:00:00,0,0\n10:00:05,1,0\n", "may hold times"),
        ("# t,angle\n0,0\n5,1\n", "needs one for each state"),
    ],
)
def test_a_reference_is_never_read_by_a_guess(text, cause):
    with pytest.raises(treeloop.InputError, match=cause):
        path(text)


@pytest.mark.parametrize("head", ["# my move\n0,2\n1,3\n", ",angle,rate\n0,0,2\n1,1,3\n"])
def test_a_comment_and_row_numbers_change_no_path(head):
    assert path(head).tolist() == [[0, 2], [1, 3]]
