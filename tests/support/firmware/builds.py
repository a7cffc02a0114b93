"""The compilers' commands. Every build takes a warning for an error."""

import re
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
WARNINGS = "-Wall", "-Wextra", "-pedantic", "-Werror"
SANITIZERS = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
FOR_A_CHIP = (
    *("-mthumb", "-Os", "-ffunction-sections", "-fdata-sections", "-Wl,--gc-sections"),
    *("-nostartfiles", "--specs=nano.specs", "-Wl,--entry=reset", f"-T{HERE / 'chip.ld'}"),
)
QEMU = (
    *("qemu-system-arm", "-machine", "mps2-an385", "-nodefaults", "-display", "none"),
    *("-nic", "user,restrict=on", "-semihosting", "-icount", "shift=0", "-kernel"),
)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def build(folder, name, compiler, *options):
    """Link the folder's runtime with the files among the options, and return the program."""
    program, sources = folder.absolute() / name, sorted(folder.glob("*.c"))
    run(compiler, "-std=c99", *WARNINGS, f"-I{folder}", *sources, *options, "-lm", "-o", program)
    return program


def on_the_host(folder):
    """Return the command that runs the driver, under the sanitizers."""
    return [build(folder, "driver", "gcc", *SANITIZERS, HERE / "driver.c", HERE / "host.c")]


def for_a_chip(folder, cpu, *sources):
    options = f"-mcpu={cpu}", *FOR_A_CHIP, *(HERE / each for each in sources)
    return build(folder, f"{sources[0]}-{cpu}.elf", "arm-none-eabi-gcc", *options)


def on_a_chip(folder, cpu="cortex-m3"):
    return [*QEMU, for_a_chip(folder, cpu, "driver.c", "chip.c")]


def flash_and_ram(folder, cpu):
    """Return the bytes of the least firmware, with its libraries and buffers but no stack."""
    table = run("arm-none-eabi-size", for_a_chip(folder, cpu, "least.c"))
    text, data, bss = map(int, table.splitlines()[1].split()[:3])
    return text + data, data + bss


def constant(folder, name):
    header = (folder / "treeloop_constants.h").read_text()
    return int(re.search(rf"#define TREELOOP_{name} (\d+)", header)[1])
