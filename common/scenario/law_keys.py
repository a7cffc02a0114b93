"""Whether the keys of `[controller]` describe one law, and one that fits the plant."""

import numpy as np

from treeloop.common.errors import InputError, counted, override
from treeloop.common.files.matrices import shape_of
from treeloop.common.scenario.schema import ControllerSettings, PidSettings, SystemSettings
from treeloop.common.scenario.transfer_function import checked_fraction


def check_law(controller: ControllerSettings, inputs: int, outputs: int) -> None:
    """Raise `InputError`, naming the key, for two laws at once or a law of the wrong size."""
    laws = controller.laws
    # A gain may stand beside a class: the planner then takes it for that class's linear part.
    if controller.gain != "lqr" and (controller.pid or controller.system):
        laws = [*laws, "gain"]
    if len(laws) > 1:
        raise InputError(
            f"controller.{laws[0]}: controller.{laws[1]} is given too, and a loop has one law. "
            f"Remove one, as by {override(f'controller.{laws[1]}', None)}"
        )
    if laws and controller.integral:
        raise InputError(
            f"controller.integral: adds to the LQR or to controller.gain, and controller.{laws[0]} "
            "is another law. Remove one, and give your own law an integrator if it needs one"
        )
    if controller.pid:
        _check_pid(controller.pid, inputs, outputs)
    if system := controller.system:
        check = _check_state_space if system.num is system.den is None else _check_fraction
        check(system, inputs, outputs)


def _check_pid(pid: PidSettings, inputs: int, outputs: int) -> None:
    gains = {key: gain for key in ("kp", "ki", "kd") if (gain := getattr(pid, key))}
    if not gains:
        raise InputError("controller.pid: give at least one of kp, ki and kd")
    for key, gain in gains.items():
        one_for_all = np.size(gain) == 1 and (inputs == outputs or not gain[0][0])
        if not one_for_all and np.shape(gain) != (inputs, outputs):
            raise InputError(
                f"controller.pid.{key}: is {shape_of(gain)}, and {_sizes(inputs, outputs)}. It "
                f"must be {inputs}×{outputs}: a row per input and a column per output"
            )


def _check_fraction(system: SystemSettings, inputs: int, outputs: int) -> None:
    checked_fraction("controller.system", system)
    if (inputs, outputs) != (1, 1):
        raise InputError(
            f"controller.system: num and den describe one input and one output, and "
            f"{_sizes(inputs, outputs)}. Give A, B, C and D"
        )


def _check_state_space(system: SystemSettings, inputs: int, outputs: int) -> None:
    is_static = system.D and not (system.A or system.B or system.C)
    for key in "" if is_static else "ABC":
        if not getattr(system, key):
            raise InputError(
                f"controller.system.{key}: missing. Give A, B, C and perhaps D, or num and den"
            )
    order = len(system.A or ())
    shapes = {"A": (order, order), "B": (order, outputs), "C": (inputs, order)}
    if system.D != ((0.0,),):  # which stands for zeros of any shape
        shapes["D"] = inputs, outputs
    for key, (rows, columns) in shapes.items():
        if (matrix := getattr(system, key)) and np.shape(matrix) != (rows, columns):
            raise InputError(
                f"controller.system.{key}: is {shape_of(matrix)}. It must be {rows}×{columns}, "
                f"since the law has {counted(order, 'state')}, and {_sizes(inputs, outputs)}"
            )


def _sizes(inputs: int, outputs: int) -> str:
    return f"the plant has {counted(inputs, 'input')} and {counted(outputs, 'output')}"
