"""Coverage-guided fuzzing of the exported C, under the sanitizers. Needs clang and its runtime.

python -m tests.support.firmware.fuzz [SECONDS]

The schemes share that time. A failing input is saved in the working directory. Make it a test.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import treeloop
from tests.support.firmware.builds import HERE, SANITIZERS, build
from tests.support.sides import BOTH_WAYS

SCHEMES = {
    "zooming": ("demo", BOTH_WAYS | {"channel.max_bytes": 40, "controller.horizon": None}),
    "modulo": ("three-state-packet", {"command.delay": 1, "controller.fallback": "zero"}),
    "plain": ("pid", {"code.float_bits": 16, "code.history": 2, "code.threshold": 0.01}),
}


def fuzz(scheme, folder, *options):
    """Return libFuzzer's log, or fail with it."""
    folder = treeloop.export(*SCHEMES[scheme], out=folder)
    flags = "-g", "-O1", "-fsanitize=fuzzer", *SANITIZERS
    program = build(folder, "fuzzer", "clang", *flags, HERE / "fuzz_target.c")
    command = [program, "-timeout=20", "-detect_leaks=0", "-max_len=2048", *options]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stderr


def main(seconds="600"):
    for scheme in SCHEMES:
        with tempfile.TemporaryDirectory() as folder:
            log = fuzz(scheme, Path(folder), f"-max_total_time={int(seconds) // len(SCHEMES)}")
        print(scheme, *log.splitlines()[-2:], sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
