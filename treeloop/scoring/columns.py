"""The columns of steps.csv. In memory a block of steps is a matrix, with NaN for blanks."""

from dataclasses import dataclass

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.common.protocol.telemetry import Layout
from treeloop.common.scenario.schema import PlantSettings, Scenario

VECTORS = ("x", "u", "xhat", "y", "bound", "command")
TIMING = ("latency_s", "decode_s")
SINGLES = (
    *("erased", "flipped", "missed", "command_age", "outside_set", "outside_noise"),
    *("paths_lost", "paths_regained", "gap", "news_age", "zoom", "escape", "overrun"),
    *("blind", "silent", "overflow", *TIMING),
)


@dataclass(frozen=True)
class Columns:
    """Where each named column lies in a block of steps, for a plant of given sizes."""

    layout: Layout

    @classmethod
    def of(cls, scenario: Scenario) -> "Columns":
        plant = scenario.plant
        states, inputs, outputs = len(plant.A), len(plant.B[0]), len(plant.C)
        timed = {"arrives": 1, "command": inputs} if scenario.controller.acts_on_arrival else {}
        return cls(
            Layout.of(
                **{"step": 1, "x": states, "u": inputs, "xhat": states},
                **{"lag": 1, "encoder_memory": 1, "y": outputs, "bound": states},
                **timed,
                **dict.fromkeys(SINGLES, 1),
            )
        )

    @property
    def names(self) -> list[str]:
        return [name for name, _ in self._cells()]

    def _cells(self) -> list[tuple[str, str]]:
        return [
            (f"{name}{i + 1}" if name in VECTORS else name, _format(name))
            for name, columns in self.layout.fields.items()
            for i in range(columns.stop - columns.start)
        ]

    def blank(self, rows: int) -> Floats:
        return np.full((rows, self.layout.width), np.nan)

    def view(self, table: Floats) -> dict[str, Floats]:
        """Return a block by name: a matrix for each vector, and a flat array for the others."""
        parts = self.layout.split(table)
        return {name: part if name in VECTORS else part[:, 0] for name, part in parts.items()}

    def to_csv(self, table: Floats) -> str:
        line = ",".join(style for _, style in self._cells()) + "\n"
        return "".join([line % tuple(row) for row in table.tolist()]).replace("nan", "")


def _format(name: str) -> str:
    if name in VECTORS:
        return "%r"
    if name == "arrives":
        return "%.3f"
    return "%.6f" if name in TIMING else "%.0f"


def columns_of(blueprint: Blueprint) -> Columns:
    return Columns.of(blueprint.scenario)


def main_signals(scenario: Scenario) -> list[str]:
    """Return the names of the signals with a requirement, of the outputs, and of the inputs.

    An output without a name that is simply a state goes by that state's name.
    """
    plant, names = scenario.plant, list(scenario.plant.signals)
    main = names[-len(plant.outputs) - len(plant.inputs) :]
    required = [each.signal for each in scenario.require]
    for i, row in enumerate(plant.C if plant.names and not (plant.den or plant.D) else ()):
        is_a_state = np.count_nonzero(row) == 1 and sum(row) == 1
        if is_a_state and not plant.output_names and main[i] not in required:
            main[i] = names[row.index(1)]
    return list(dict.fromkeys([*required, *main]))


def to_show(plant: PlantSettings, rows: dict[str, Floats]) -> dict[str, Floats]:
    """Return the rows with only the states that the user knows, for a plot.

    A transfer function with a direct part has its output in no state. Its measurement stands in.
    """
    shown = {name: rows[name][:, : len(plant.states)] for name in ("x", "xhat", "bound")}
    if plant.den and plant.D:
        shown = {"x": rows["y"], "xhat": np.nan * rows["y"], "bound": np.nan * rows["y"]}
    return rows | shown
