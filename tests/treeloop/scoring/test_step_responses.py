"""Peak, overshoot and settling time, against python-control and against the steps of a run."""

import control
import numpy as np
import pytest

import treeloop
from tests.support.margin_loops import STEP, VESSEL, VESSEL_PI, lossy

DT = 0.02
SILENT = {"process_noise": {"kind": "none"}, "measurement_noise": {"kind": "none"}}
G = control.tf([2], [0.12, 0.95, 1])
S, Z = control.tf("s"), control.tf([1, 0], [1], DT)
BACKWARD = (Z - 1) / (Z * DT)
LAWS = {
    "PI": ({"pid": {"kp": 0.9, "ki": 2.5}}, 0.9 + 2.5 / BACKWARD),
    "slow PI": ({"pid": {"kp": 0.2, "ki": 0.2}}, 0.2 + 0.2 / BACKWARD),
    "P, with an offset": ({"pid": {"kp": 2}}, control.tf(2, 1, DT)),
    "lead": (
        {"system": {"num": [1, 4], "den": [0.1, 1], "continuous": True}},
        ((S + 4) / (0.1 * S + 1)).sample(DT, "tustin"),
    ),
}


def loop(law, late=0, **tables):
    plant = {"num": [2], "den": [0.12, 0.95, 1], "continuous": True, "dt": DT, "input_delay": late}
    return treeloop.build(
        **{"plant": plant | SILENT | tables.pop("plant", {}), "controller": law, "steps": 1500},
        **{"channel": {"kind": "perfect"}, "code": {"kind": "plain", "float_bits": 64}},
        **tables,
    )


@pytest.mark.parametrize("runs", [1, 4], ids=["engine", "kernel"])
@pytest.mark.parametrize("late", [0, 3])
@pytest.mark.parametrize("name", LAWS)
def test_overshoot_and_settling_are_those_of_step_info(name, late, runs):
    keys, law = LAWS[name]
    info = control.step_info(control.feedback(law * G.sample(DT) / Z**late), DT * np.arange(1400))
    scenario = loop(keys, late, changes=[{"step": 100, "setpoint": 1.0}])
    signal = treeloop.simulate(scenario, runs=runs).summary["signals"]["y1"]
    assert 100 * signal["overshoot"]["median"] == pytest.approx(info["Overshoot"], abs=1e-4)
    assert signal["settling_s"]["worst"] == pytest.approx(info["SettlingTime"])
    assert signal["peak"]["p95"] == pytest.approx(info["Peak"], rel=1e-6)


@pytest.mark.parametrize("name", ["PI", "P, with an offset"])
@pytest.mark.parametrize(
    "tables",
    [
        {"changes": [{"step": 0, "setpoint": -3}]},
        {"changes": [{"step": 5, "setpoint": 60}, {"step": 700, "setpoint": 55}]},
        {"changes": [{"step": 9, "setpoint": 2}, {"step": 700, "load": 5}]},
        {
            "changes": [{"step": 700, "setpoint": 2}],
            "plant": {"actual": {"load": 0.5, "sensor_bias": 0.3}},
        },
    ],
    ids=["down, at once", "from an operating point", "before a load", "beside a load and a bias"],
)
def test_a_linear_loop_answers_every_step_alike(name, tables):
    unit = loop(LAWS[name][0], changes=[{"step": 100, "setpoint": 1.0}])
    usual, found = (
        treeloop.simulate(each).summary["signals"]["y1"]
        for each in (unit, loop(LAWS[name][0], **tables))
    )
    for figure in ("overshoot", "settling_s"):
        assert found[figure] == pytest.approx(usual[figure], rel=1e-3)


def test_the_start_is_a_step_only_if_it_has_a_set_point():
    law = LAWS["PI"][0]
    aimed, adrift = (
        treeloop.simulate(loop(keys, plant={"x0": 1.0})).summary["signals"]["y1"]
        for keys in (law | {"setpoint": 2}, law)
    )
    assert aimed["overshoot"]["worst"] > 0.05
    assert (adrift["overshoot"], adrift["settling_s"]) == (None, None)


def test_a_response_that_is_cut_short_has_not_settled():
    changes = [{"step": 10, "setpoint": 1.0}, {"step": 20, "setpoint": 2.0}]
    signal = treeloop.simulate(loop(LAWS["PI"][0], changes=changes)).summary["signals"]["y1"]
    assert signal["settling_s"] == {"median": None, "p95": None, "worst": None}


def test_each_run_has_its_figures_and_the_worst_can_be_repeated():
    tables = {"plant": VESSEL, "controller": VESSEL_PI, "changes": STEP, "steps": 400}
    require = {"signal": "pressure", "range": [-1, 3]}
    scenario = treeloop.build(**tables, channel=lossy(0.3, burst=8), require=require)
    study = treeloop.simulate(scenario, runs=60, out="study")
    frame, signal = study.to_frame(), study.summary["signals"]["pressure"]
    assert frame.equals(treeloop.read_run("study").to_frame())
    for figure in ("peak", "overshoot", "settling_s"):
        quantiles = np.quantile(frame[f"pressure_{figure}"], [0.5, 0.95, 1])
        assert list(signal[figure].values()) == pytest.approx(quantiles)
    assert "valve_peak" not in frame and "u1_peak" in frame
    row = frame.loc[study.summary["worst_run"]["run"]]
    pressure = treeloop.simulate(study.worst)["pressure"]
    assert row["pressure_peak"] == pytest.approx(pressure.max())
    assert row["pressure_overshoot"] == pytest.approx(pressure.max() / 1.5 - 1)
