"""How long `treeloop design` takes on the README's pendulum, against another checkout.

python -m benchmarks.design_time OTHER_CHECKOUT [ROUNDS]
"""

import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

from docs.tools.pages import blocks

OURS = Path(__file__).parents[1]
COMPILING = ("sweep", "scalar", "--codes=1", "--runs=1", "--workers=1")


def seconds(checkout, folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    started_s = perf_counter()
    command = [sys.executable, "-m", "treeloop", *arguments]
    subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)
    return perf_counter() - started_s


def main(other, rounds=7):
    pendulum = next(each for each in blocks(OURS / "README.md") if each.language == "toml")
    times = {Path(other).resolve(): [], OURS: []}
    with TemporaryDirectory() as folder:
        Path(folder, "pendulum.toml").write_text(pendulum.text)
        for place, checkout in enumerate(times):
            seconds(checkout, folder, *COMPILING, f"--out={place}")
        for _ in range(int(rounds)):
            for checkout, each in times.items():
                each.append(seconds(checkout, folder, "design", "pendulum.toml"))
    theirs, ours = map(median, times.values())
    print(f"the other checkout: {theirs:.2f} s; this one: {ours:.2f} s, {ours / theirs:.2f} times")


if __name__ == "__main__":
    main(*sys.argv[1:])
