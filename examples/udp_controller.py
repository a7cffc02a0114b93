"""The controller for udp_plant.py, or for the UDP example in a folder of `treeloop export`.

It answers the plant that has its key, until it is stopped.
"""

import argparse
import contextlib
import socket
import time
from pathlib import Path

import treeloop

SCENARIO = Path(__file__).with_name("udp.toml")
PATIENCE = 0.4  # of a period: a frame that is so late is given up, and the command goes without it


def main():
    parser = argparse.ArgumentParser(description="Control a plant over UDP.")
    parser.add_argument("scenario", nargs="?", default=SCENARIO, help="by default udp_plant.py's")
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on")
    parser.add_argument("--port", type=int, default=47800)
    parser.add_argument("--speed", type=float, default=1.0, help="the same for both programs")
    arguments = parser.parse_args()

    try:
        side = treeloop.ControllerSide(arguments.scenario)
    except treeloop.TreeloopError as error:
        parser.error(str(error))
    period_s = side.scenario.plant.dt / arguments.speed
    udp = socket.socket(type=socket.SOCK_DGRAM)
    try:
        udp.bind((arguments.host, arguments.port))
    except (OSError, OverflowError) as error:
        parser.error(f"cannot listen on {arguments.host}:{arguments.port}: {error}")
    print(f"listening on {arguments.host}:{arguments.port}", flush=True)

    plant, due = None, time.monotonic()
    while True:
        given_up = due + PATIENCE * period_s
        udp.settimeout(max(1e-4, given_up - time.monotonic()))
        with contextlib.suppress(TimeoutError, ConnectionError):
            frame, sender = udp.recvfrom(65536)
            if side.receive(frame):
                plant = sender  # so that a stray datagram does not draw the commands away
            if side.has_frame:
                due = time.monotonic()  # the plant's frames set the pace
            elif time.monotonic() < given_up:
                continue  # an old frame, a part of one, or a stray datagram is no step
        due += period_s
        if command := side.command():
            with contextlib.suppress(OSError):  # a command that cannot be sent is one more loss
                udp.sendto(command, plant)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
