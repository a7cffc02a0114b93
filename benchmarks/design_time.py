"""How long `treeloop design template` takes, against another checkout, such as the last release.

python -m benchmarks.design_time OTHER_CHECKOUT [ROUNDS]
"""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

OURS = Path(__file__).parents[1]


def seconds(checkout, folder, *arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(checkout), **variables}
    started_s = perf_counter()
    command = [sys.executable, "-m", "treeloop", *arguments]
    subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
    return perf_counter() - started_s


def main(other, rounds=7):
    with TemporaryDirectory() as folder:
        seconds(OURS, folder, "sweep", "scalar", "--codes=1", "--runs=1", "--workers=1")  # compiles
        cases = {
            "the other checkout": (Path(other).resolve(), {}),
            "with the kernel compiled": (OURS, {}),
            "on a new installation": (OURS, {"NUMBA_CACHE_DIR": str(Path(folder, "no-cache"))}),
        }
        times = {name: [] for name in cases}
        for _ in range(int(rounds)):
            for name, (checkout, variables) in cases.items():
                times[name].append(seconds(checkout, folder, "design", "template", **variables))
    base = median(times["the other checkout"])
    for name, each in times.items():
        print(f"{name}: {median(each):.2f} s, {median(each) / base:.2f} times")


if __name__ == "__main__":
    main(*sys.argv[1:])
