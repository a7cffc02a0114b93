"""An unstable plant, controlled over a bad link through an anytime-reliable tree code.

Everything public is reached from here; `docs/tutorial.md` is the guide. The names load on first
use, so that a process pays only for what it needs.
"""

import importlib
from typing import TYPE_CHECKING, Any

from treeloop._shadowing import check_not_shadowed

check_not_shadowed()

if TYPE_CHECKING:
    import treeloop.theory as theory
    from common.coding.tree_code import ToeplitzCode
    from common.errors import InputError, RunError, TreeloopError
    from common.scenario.schema import Scenario
    from treeloop.parts import Channel, ControlLaw, MeasurementLaw, Plant
    from treeloop.results import Result, read_run
    from treeloop.runtime.loop import LiveLoop, Step, live
    from treeloop.scenarios import build, from_system, load, save
    from treeloop.sides.constants import constants
    from treeloop.sides.controller_side import ControllerSide
    from treeloop.sides.link import Link
    from treeloop.sides.plant_side import PlantSide
    from treeloop.simulation.repeats import write_report
    from treeloop.simulation.simulate import simulate
    from treeloop.streaming import Acknowledgement, CodedBlock, StreamDecoder, StreamEncoder
    from treeloop.studies.compare import compare
    from treeloop.studies.design import Design, design
    from treeloop.studies.sweep import Sweep, sweep

__version__ = "0.2.0"

_HOMES = {
    "common.coding.tree_code": "ToeplitzCode",
    "common.errors": "InputError RunError TreeloopError",
    "common.scenario.schema": "Scenario",
    "treeloop.parts": "Channel ControlLaw MeasurementLaw Plant",
    "treeloop.simulation.repeats": "write_report",
    "treeloop.results": "Result read_run",
    "treeloop.runtime.loop": "LiveLoop Step live",
    "treeloop.scenarios": "build from_system load save",
    "treeloop.sides.constants": "constants",
    "treeloop.sides.controller_side": "ControllerSide",
    "treeloop.sides.link": "Link",
    "treeloop.sides.plant_side": "PlantSide",
    "treeloop.simulation.simulate": "simulate",
    "treeloop.streaming": "Acknowledgement CodedBlock StreamDecoder StreamEncoder",
    "treeloop.studies.compare": "compare",
    "treeloop.studies.design": "Design design",
    "treeloop.studies.sweep": "Sweep sweep",
}

__all__ = [
    "Acknowledgement", "Channel", "CodedBlock", "ControlLaw", "ControllerSide", "Design",
    "InputError", "Link", "LiveLoop", "MeasurementLaw", "Plant", "PlantSide", "Result", "RunError",
    "Scenario", "Step", "StreamDecoder", "StreamEncoder", "Sweep", "ToeplitzCode", "TreeloopError",
    "build", "compare", "constants", "design", "from_system", "live", "load", "read_run", "save",
    "simulate", "sweep", "theory", "write_report",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "theory":
            return importlib.import_module("treeloop.theory")
        for home, names in _HOMES.items():
            if name in names.split():
                return getattr(importlib.import_module(home), name)
        raise AttributeError(f"module 'treeloop' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
