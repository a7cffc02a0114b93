"""The demo's stick on a cart, controlled over UDP by udp_controller.py. Start the two in any order.

python examples/udp_controller.py &
python examples/udp_plant.py

The stick is simulated. For real hardware, read its sensors and drive its motor in place of `Stick`.
On two machines, give both the same TREELOOP_KEY, which `treeloop key` prints.
"""

import argparse
import contextlib
import socket
import sys
import time
from pathlib import Path

import numpy as np

import treeloop

SCENARIO = Path(__file__).with_name("udp.toml")


class Stick:
    """The scenario's plant, and beside it the same plant under LQG on a perfect link."""

    def __init__(self, scenario, seed):
        constants = treeloop.constants(scenario)
        self.plant, self.K = constants["plant"], constants["gain"]
        self.L = treeloop.constants(scenario, {"code.kind": "plain"})["filter"]["gain"]
        self.Q, self.R = np.array(scenario.controller.Q), np.array(scenario.controller.R)
        self.rng = np.random.default_rng(seed)
        self.x = self.perfect_x = self.perfect_estimate = np.zeros(len(self.Q))
        self.cost = self.perfect_cost = 0.0

    def noise(self, name):
        law = self.plant[name]
        drawn = self.rng.normal(0, np.sqrt(law["variance"]))
        return law["matrix"] @ np.clip(drawn, -law["bound"], law["bound"])

    def sense(self):
        v, C = self.noise("measurement_noise"), self.plant["C"]
        surprise = C @ self.perfect_x + v - C @ self.perfect_estimate
        self.perfect_estimate = self.perfect_estimate + self.L @ surprise
        return C @ self.x + v

    def drive(self, u):
        w, A, B = self.noise("process_noise"), self.plant["A"], self.plant["B"]
        perfect_u = -self.K @ self.perfect_estimate
        self.cost += self.x @ self.Q @ self.x + u @ self.R @ u
        self.perfect_cost += (
            self.perfect_x @ self.Q @ self.perfect_x + perfect_u @ self.R @ perfect_u
        )
        self.x, self.perfect_x = A @ self.x + B @ u + w, A @ self.perfect_x + B @ perfect_u + w
        self.perfect_estimate = A @ self.perfect_estimate + B @ perfect_u


def run_step(side, udp, y, until):
    """Send a measurement, and return the input once its command has come, or at time `until`."""
    frame = side.measure(y)
    with contextlib.suppress(OSError):  # a frame that cannot be sent is one more loss
        udp.send(frame)
    while not side.has_command and (left_s := until - time.monotonic()) > 0:
        udp.settimeout(left_s)
        with contextlib.suppress(OSError):
            side.receive(udp.recv(65536))
    return side.actuate()


def main():
    parser = argparse.ArgumentParser(description="Balance a simulated stick over UDP.")
    parser.add_argument("--host", default="127.0.0.1", help="the controller's address")
    parser.add_argument("--port", type=int, default=47800, help="the controller's port")
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--speed", type=float, default=1.0, help="the same for both programs")
    parser.add_argument("--seed", type=int, default=0, help="of the noise")
    arguments = parser.parse_args()

    side = treeloop.PlantSide(SCENARIO)
    stick, period_s = Stick(side.scenario, arguments.seed), side.scenario.plant.dt / arguments.speed
    udp = socket.socket(type=socket.SOCK_DGRAM)
    try:
        udp.connect((arguments.host, arguments.port))
    except (OSError, OverflowError) as error:
        parser.error(f"cannot reach {arguments.host}:{arguments.port}: {error}")

    print("holding the stick upright until the controller answers", flush=True)
    while side.command_age < 0:
        run_step(side, udp, np.zeros(2), time.monotonic() + period_s)
    due, missed = time.monotonic(), 0
    for step in range(arguments.steps):
        time.sleep(max(0, due - time.monotonic()))
        due = max(due + period_s, time.monotonic() + period_s / 2)  # a stall is made up gently
        stick.drive(run_step(side, udp, stick.sense(), due))
        missed += side.command_age != 0
        if abs(stick.x[2]) > np.pi / 2:
            sys.exit(f"the stick fell at step {step}")
    print(f"penalty {stick.cost / stick.perfect_cost:.3f}")
    print(f"{missed} of {arguments.steps} steps had no command of their own")


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
