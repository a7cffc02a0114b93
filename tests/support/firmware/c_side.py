"""The exported C behind the calls of a `PlantSide`, alone or in step with one."""

import os
import struct
import subprocess
from collections import Counter
from unittest import mock

import numpy as np

import treeloop

KEY = bytes(range(32))


class CSide:
    """Talks to driver.c. As a context, it ends that program."""

    def __init__(self, command):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        quiet = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # which needs ptrace, and a heap
        self._program = subprocess.Popen(command, env=quiet, **pipes)
        self.restart(1)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._program.kill()
        self._program.communicate()

    def _call(self, letter, data=b""):
        self._program.stdin.write(struct.pack("<II", ord(letter), len(data)) + data)
        self._program.stdin.flush()
        head = self._program.stdout.read(8)
        assert head, "the C side has crashed"
        instructions, size = struct.unpack("<II", head)
        self.instructions[self.step] += instructions
        return self._program.stdout.read(size)

    def restart(self, random, key=KEY):
        self.step, self.instructions = 0, Counter()
        self._call("i", struct.pack("<I", random) + key)
        self.instructions.clear()

    def measure(self, y):
        return self._call("m", b"" if y is None else np.asarray(y, "<f4").tobytes())

    def packet(self, index):
        return self._call("p", struct.pack("<i", index))

    def receive(self, command):
        return self._call("r", command) == b"\x01"

    def is_due(self, elapsed_us):
        return self._call("d", struct.pack("<I", elapsed_us)) == b"\x01"

    def actuate(self):
        answer = np.frombuffer(self._call("a"), "<f4").astype(float)
        self.command_age, self.timed_out, self.dropped = answer[:3]
        self.step += 1
        return answer[3:]

    def hash(self, key, data):
        return self._call("h", key + data)

    def state_and_stack_bytes(self):
        return struct.unpack("<II", self._call("s"))


class Twins:
    """Gives a Python side and a C side the same, and asserts that they answer alike."""

    def __init__(self, scenario, c_side, random, checks_packets=True):
        with mock.patch("secrets.randbits", return_value=random):
            self.python = treeloop.PlantSide(scenario, key=KEY)
        self.c, self._checks_packets = c_side, checks_packets
        c_side.restart(random)

    def measure(self, y):
        with np.errstate(over="ignore"):
            y = None if y is None else np.float32(y)
        is_reading = y is not None and np.isfinite(y).all()
        frame = self.python.measure(y if is_reading else None)
        assert self.c.measure(y).hex() == frame.hex(), f"at step {self.c.step}"
        if self._checks_packets:
            for index, packet in enumerate(getattr(frame, "packets", [frame])):
                assert self.c.packet(index).hex() == packet.hex()
        return frame

    def receive(self, command):
        is_of_use = self.python.receive(command)
        assert self.c.receive(command) == is_of_use, f"at step {self.c.step}"
        return is_of_use

    def actuate(self):
        python, c = self.python, self.c
        u = c.actuate()
        assert u.tolist() == np.float32(python.actuate()).tolist(), f"at step {c.step}"
        for name in ("step", "command_age", "timed_out", "dropped"):
            assert getattr(c, name) == getattr(python, name), name
        return u
