"""Real brokers on loopback, for tests and benchmarks."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from treeloop.runtime.broker import free_port

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")


class Broker:
    """`kind` is "mosquitto" or "amqtt". `config` replaces Mosquitto's anonymous access."""

    def __init__(self, kind, config="allow_anonymous true"):
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._folder = tempfile.TemporaryDirectory()
        self._command = [sys.executable, "-m", "treeloop", "broker", "--port", str(self.port)]
        if kind == "mosquitto":
            path = Path(self._folder.name) / "mosquitto.conf"
            # Started as root, it would otherwise become a user who cannot read the test's files.
            path.write_text(
                f"user root\nset_tcp_nodelay true\nlistener {self.port} 127.0.0.1\n{config}\n"
            )
            self._command = [MOSQUITTO, "-c", str(path)]
        self.process = None

    def start(self):
        self.process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        for _ in range(600):
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return self
            assert self.process.poll() is None, "the broker did not start"
            time.sleep(0.05)
        raise TimeoutError("the broker does not listen")

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    __enter__ = start

    def __exit__(self, *_):
        self.kill()
        self._folder.cleanup()
