"""The launcher's child processes."""

import asyncio
import contextlib
import logging
import subprocess
import threading
from collections import deque
from collections.abc import Sequence

from treeloop.common.errors import InputError, RunError, TreeloopError
from treeloop.common.helper_process import python_module

_log = logging.getLogger("treeloop")


class Child:
    """A Python module that ends when its standard input closes, so also when we are killed."""

    def __init__(self, name: str, arguments: Sequence[str]) -> None:
        self.name, self._arguments = name, arguments
        self.starts = 0
        self._said: deque[str] = deque(maxlen=20)
        self.start()

    def start(self) -> None:
        """Start the process, or start it again, and pass what it prints on to the log."""
        if self.starts:
            self.ask_to_end()
        self.starts += 1
        command, environment = python_module(*self._arguments)
        ours = {"PYTHONIOENCODING": "utf-8", "TREELOOP_QUIET": "1"}
        self.process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env={"OPENBLAS_NUM_THREADS": "1"} | environment | ours,
            start_new_session=True,  # Ctrl-C reaches the launcher alone, which ends them in order
        )
        self._reader = threading.Thread(target=self._relay, args=(self.process,), daemon=True)
        self._reader.start()

    def _relay(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdout is not None
        with process.stdout as output:
            for raw in output:
                line = raw.decode(errors="replace").rstrip()
                self._said.append(line)
                if not line.startswith("error: "):
                    _log.info("%s", line)

    def failure(self) -> TreeloopError:
        """Return an error that says why it ended, in its own words if it had any."""
        self._reader.join(1.0)
        code = self.process.returncode
        errors = [line.removeprefix("error: ") for line in self._said if line.startswith("error: ")]
        if errors:
            return InputError(errors[-1]) if code == 2 else RunError(f"{self.name}: {errors[-1]}")
        how = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
        return RunError(f"the {self.name} {how}")

    def ask_to_end(self) -> None:
        assert self.process.stdin is not None
        with contextlib.suppress(OSError):
            self.process.stdin.close()

    async def end(self, grace_s: float) -> None:
        """Ask the process to end, and kill it if it has not after `grace_s` seconds."""
        self.ask_to_end()
        try:
            for _ in range(int(grace_s / 0.02)):
                if self.process.poll() is not None:
                    break
                await asyncio.sleep(0.02)
        finally:
            self.process.kill()
            self.process.wait()
