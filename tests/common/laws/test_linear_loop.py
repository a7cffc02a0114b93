"""The ideal loop by matrices, against the same loop step by step."""

import numpy as np
import pytest

import treeloop
from treeloop.common.laws.ideal_loop import IdealLoop

SET_POINT = {"changes": [{"step": 700, "setpoint": [0.5, 0, 0, 0]}, {"step": 1100, "push": 0.01}]}
OFF_MODEL = {"plant.actual": {"B": [0, 1.1, 0, -0.9]}, "controller.integral": True}
LOSSES = {"channel.kind": "packet", "channel.p": 0.2}
FIGURES = ("perfect_link_cost", "penalty", "floor", "regulation_penalty")


@pytest.mark.parametrize("keys", [LOSSES, LOSSES | OFF_MODEL, {"command.loss": 0.2} | SET_POINT])
def test_the_matrices_give_the_same_reference_loops(monkeypatch, keys):
    used, by_matrices = [], IdealLoop._advance_by_matrices
    monkeypatch.setattr(
        IdealLoop, "_advance_by_matrices", lambda *given: used.append(1) or by_matrices(*given)
    )
    quick = treeloop.simulate("demo", keys, steps=1600).summary
    monkeypatch.setattr(IdealLoop, "_suits_matrices", lambda *_: False)
    slow = treeloop.simulate("demo", keys, steps=1600).summary
    assert len(used) >= 6 and slow["floor"] > 1.001
    np.testing.assert_allclose(*([each[name] for name in FIGURES] for each in (quick, slow)), 1e-10)
