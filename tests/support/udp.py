"""The example's controller over UDP."""

import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.support.processes import wait_for

EXAMPLES = Path(__file__).parents[2] / "examples"


@contextmanager
def controller_program(host, *options):
    with Path("log").open("w") as log:
        command = [*host, sys.executable, EXAMPLES / "udp_controller.py", *options]
        listener = subprocess.Popen(command, stdout=log)
    try:
        wait_for(lambda: "listening" in Path("log").read_text())
        yield
    finally:
        listener.kill()
        listener.wait()


def free_udp_port():
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
