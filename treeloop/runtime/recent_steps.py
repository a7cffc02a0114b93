"""The newest steps of a run, as the dashboard draws them."""

from typing import Any

import numpy as np

from treeloop.common.arrays import Floats
from treeloop.common.planning.blueprint import Blueprint
from treeloop.pages import series
from treeloop.scoring.columns import columns_of, to_show

WINDOW_STEPS = 200
SHOWN = 8  # states or inputs


class RecentSteps:
    """Keeps a window of rows, and how far the cart has travelled, if the plant has one."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._plant, self._columns = blueprint.scenario.plant, columns_of(blueprint)
        self._table = self._columns.blank(0)
        self._travelled = 0.0

    @property
    def rows(self) -> dict[str, Floats]:
        return to_show(self._plant, self._columns.view(self._table))

    def add(self, table: Floats) -> None:
        self._table = np.vstack([self._table, table])[-WINDOW_STEPS:]
        self._travelled += float(self._moves(table).sum())

    def _moves(self, table: Floats) -> Floats:
        if self._plant.cart_velocity is None:
            return np.zeros(len(table))
        velocity: Floats = self._columns.view(table)["x"][:, self._plant.cart_velocity - 1]
        return np.nan_to_num(velocity) * self._plant.dt

    def paths(self) -> dict[str, Any]:
        """Return what the picture of the plant needs, with a value for each step."""
        rows, moves, angle = self.rows, self._moves(self._table), self._plant.stick_angle
        return {
            "step": rows["step"].tolist(),
            **{
                name: list(map(series, rows[name].T[:SHOWN]))
                for name in ("x", "xhat", "bound", "u")
            },
            "angle": series(rows["x"][:, angle - 1]) if angle else [],
            "position": series(self._travelled - moves.sum() + moves.cumsum()),
        }

    def has_fallen(self, cause: str) -> bool:
        """Return whether a run that was lost for this cause lost its stick."""
        angle = self._plant.stick_angle
        return angle is not None and f"|{self._plant.state_names[angle - 1]}|" in cause
