"""The kernel takes only what it lists, and a study that needs the engine says why, once."""

import logging

import pytest

import treeloop
from treeloop.common.scenario.validation import KEYS
from treeloop.simulation.engine import playable
from treeloop.simulation.kernel import support

BEST = "three-state-best"
SMALL = {"codes": 1, "runs": 2, "steps": 5, "workers": 1}
FOUR_INPUTS = {"plant.B": "[1 0 0 1; 0 1 0 1; 0 0 1 1]"}
ENGINE_ONLY = {
    "plant.external", "channel.class", "channel.options", "code.field", "clock.late", "format",
}  # fmt: skip


@pytest.fixture
def said():
    """Collects the warnings about the engine."""
    texts, log, handler = [], logging.getLogger("treeloop"), logging.Handler()
    handler.emit = lambda record: texts.append(record.getMessage())
    handler.addFilter(lambda record: "engine" in record.getMessage())
    log.addHandler(handler)
    yield texts
    log.removeHandler(handler)


@pytest.mark.parametrize(
    ("key", "overrides"),
    [
        ("controller.list_floor", {"controller.list_floor": 0}),
        ("controller.list_size", {"controller.list_size": 512, "controller.list_floor": 1e-6}),
        ("channel.kind", {"channel.kind": "bsc"}),
        ("clock.late", {"clock.late": [[2, 1]]}),
        ("code.field", {"channel.kind": "packet", "code": {"field": 256}, "controller": {}}),
        ("controller.horizon", {"command.loss": 0.1, "controller.horizon": 1024, **FOUR_INPUTS}),
    ],
)
def test_a_sweep_names_the_key_once_for_all_its_points(said, key, overrides):
    treeloop.sweep(BEST, {"seed": [1, 2, 3]}, overrides, **SMALL)
    assert len(said) == 1 and key in said[0]


def test_nothing_is_said_where_the_kernel_runs_also_after_following_the_advice(said):
    treeloop.sweep(BEST, **SMALL)
    treeloop.sweep(
        BEST, None, {"controller.list_size": 256, "controller.list_floor": 1e-6}, **SMALL
    )
    assert said == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        lambda scenario: treeloop.compare(scenario, runs=2, steps=3, workers=1),
        lambda scenario: treeloop.simulate(scenario, runs=2, steps=2500, workers=1),
        lambda scenario: treeloop.design(scenario, search=1, by="cost", workers=1),
    ],
    ids=["compare", "simulate", "search"],
)
def test_the_other_studies_say_it_once_too(said, study):
    study(treeloop.load("three-state", {"clock.late": [[2, 1]]}))
    assert len(said) == 1 and "clock.late" in said[0]


def test_runs_that_the_kernel_gives_up_are_counted(said):
    stable = {"plant.A": 1.01, "feedback.max_memory": 8, "channel.outages": [[10, 12]]}
    treeloop.sweep("scalar", None, stable, **SMALL | {"steps": 60})
    assert len(said) == 1 and said[0].startswith("2 of 2 runs")


def test_a_key_that_is_not_listed_goes_to_the_engine(monkeypatch):
    blueprint = playable(treeloop.load(BEST, {"changes": [{"step": 3, "p": 0.1}], "seed": 7}))
    assert support.unsupported(blueprint) is None
    for section, name in (("changes", "p"), ("code", "n"), ("", "seed")):
        with monkeypatch.context() as patch:
            listed = " ".join(set(support._KEYS[section].split()) - {name})
            patch.setitem(support._KEYS, section, listed)
            assert support.unsupported(blueprint) == f"{section}.{name} is given".lstrip(".")


def test_each_key_is_either_listed_or_meant_for_the_engine():
    listed = {
        f"{section}.{name}".lstrip(".")
        for section, names in support._KEYS.items()
        for name in names.split()
    }
    assert listed ^ set(KEYS) == ENGINE_ONLY
