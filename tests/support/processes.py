"""Our commands as real processes, and what they leave on disk."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

ROLES = ("observer", "channel", "controller")


def wait_for(condition, limit_s=60.0):
    """The condition's first true value."""
    end_s = time.monotonic() + limit_s
    while not (value := condition()):
        assert time.monotonic() < end_s, f"still not so after {limit_s} s"
        time.sleep(0.05)
    return value


def recorded_steps(folder):
    path = Path(folder) / "steps.csv"
    return max(0, path.read_bytes().count(b"\n") - 1) if path.exists() else 0


def without_timing(folder):
    lines = (Path(folder) / "steps.csv").read_text().splitlines()
    assert lines[0].endswith(",latency_s,decode_s")
    return [line.rsplit(",", 2)[0] for line in lines]


class Process(subprocess.Popen):
    """An installed command, with both of its outputs in files."""

    def __init__(self, folder, command, *arguments, env=None, **options):
        self._logs = [
            Path(folder) / f"{command}-{time.monotonic_ns()}.{end}" for end in ("out", "err")
        ]
        with self._logs[0].open("w") as out, self._logs[1].open("w") as err:
            line = [Path(sys.executable).with_name(command), *map(str, arguments)]
            super().__init__(line, stdout=out, stderr=err, env=os.environ | (env or {}), **options)

    @property
    def out(self):
        return self._logs[0].read_text()

    @property
    def err(self):
        return self._logs[1].read_text()

    def printed(self, pattern):
        return wait_for(lambda: re.search(pattern, self.err))[0]


class Processes:
    """Starts processes, and at the end kills those that still run."""

    def __init__(self, folder):
        self._folder, self.started = folder, []

    def __call__(self, command, *arguments, **options):
        self.started.append(Process(self._folder, command, *arguments, **options))
        return self.started[-1]

    def node(self, role, *arguments, **options):
        if role == "monitor":
            return self("treeloop", "monitor", *arguments, "--no-dashboard", **options)
        return self(f"treeloop-{role}", *arguments, "--wait-for-monitor", **options)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            process.kill()
            process.wait()
