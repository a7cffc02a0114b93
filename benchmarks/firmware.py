"""The exported C on QEMU's Cortex-M: its size, its instructions, and its cost against `simulate`.

python -m benchmarks.firmware [sizes] [costs]

Needs gcc-arm-none-eabi, its newlib, and qemu-system-arm. The flash includes the compiler's
arithmetic of doubles, and the RAM the stack and both buffers. Instructions are not cycles.
"""

import os
import sys
import tempfile

import numpy as np

import treeloop
from tests.support.firmware.c_side import KEY
from tests.support.firmware.measures import footprint, paired_costs
from tests.support.sides import BOTH_WAYS

CASES = {
    "template, plain floats": ("template", {"code.kind": "plain"}),
    "template, tree code": ("template", {}),
    "demo, tree code": ("demo", BOTH_WAYS),
}


def sizes():
    print("| scenario | chip | flash | RAM | instructions in a usual step | in the longest |")
    for label, case in CASES.items():
        for cpu in ("cortex-m0plus", "cortex-m3"):
            with tempfile.TemporaryDirectory() as folder:
                found = footprint(treeloop.load(*case), folder, cpu)
            print(f"| {label} | {cpu} |", *(f"{each:,} |" for each in found), flush=True)


def costs():
    with tempfile.TemporaryDirectory() as folder:
        pairs = paired_costs(treeloop.load("demo", BOTH_WAYS), folder, range(20), steps=1200)
        own, simulated = np.array(list(pairs)).T
    ratios = own / simulated
    print(
        f"demo, 10% lost both ways: {own.sum() / simulated.sum():.3f} times simulate's cost, and "
        f"{ratios.min():.3f} to {ratios.max():.3f} in single runs"
    )


if __name__ == "__main__":
    os.environ["TREELOOP_KEY"] = KEY.hex()
    for part in sys.argv[1:] or ("sizes", "costs"):
        {"sizes": sizes, "costs": costs}[part]()
