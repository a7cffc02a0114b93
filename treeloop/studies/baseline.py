"""A baseline code at its best within a scenario's n: the dashboard's rival.

The dashboard runs this module in a process of its own, since the pilot runs take seconds. It gives
the code as the argument and the scenario on standard input, and reads the answer as TOML.
"""

import sys
from pathlib import Path

from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.process.options import run_command
from treeloop.common.scenario.loading import from_tables, parse_toml, to_toml
from treeloop.common.scenario.schema import Scenario
from treeloop.simulation.engine import playable
from treeloop.studies.choice.shortlist import with_rivals
from treeloop.studies.choice.tuning import best_of_each
from treeloop.studies.choice.variants import variant
from treeloop.studies.compare import SCHEMES

# Too few steps to be worth compiling the kernel for, so a viewer waits only a second or two. They
# tell a range that loses the plant every few hundred steps from a wider one.
_PILOT_RUNS, _PILOT_STEPS = 6, 400


def tuned(given: Scenario, code: str) -> Blueprint:
    """Return the better of the planner's sizes for this code, and the same with a wider range."""
    estimator = next(estimator for name, _, estimator in SCHEMES if name == code)
    given = given.model_copy(update={"steps": _PILOT_STEPS})
    planned = playable(variant(given, given.code.n, code=code, estimator=estimator))
    return best_of_each([with_rivals(given, planned)], _PILOT_RUNS, workers=1, fast=False)[0]


def _answer() -> None:
    given = from_tables(parse_toml(sys.stdin.read()), Path.cwd())
    print(to_toml(tuned(given, sys.argv[1]).scenario))


if __name__ == "__main__":
    run_command(_answer)
