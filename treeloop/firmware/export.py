"""`export`: a folder with the fixed C runtime, and the constants of one scenario."""

from pathlib import Path

from treeloop.common.errors import InputError, option, override
from treeloop.common.planning.blueprint import Blueprint
from treeloop.firmware.c_text import header
from treeloop.firmware.sections import sections
from treeloop.firmware.sizes import Sizes
from treeloop.records.folder import write_scenario, writing
from treeloop.scenarios import Overrides, Source, load
from treeloop.sides.agreement import on_a_real_link
from treeloop.sides.side import warn_of_damaged_bits

_RUNTIME = Path(__file__).with_name("runtime")
_MOST_TABLE_BYTES = 2**20


def export(scenario: Source, overrides: Overrides = None, *, out: str | Path) -> Path:
    """Write the plant's side as C99 for a microcontroller, and return the folder.

    It speaks to a `ControllerSide` of the same scenario, which the folder has as `scenario.toml`.
    Its README says how to use it. Exporting needs no compiler, and never reads the secret key.

    Args:
        scenario: a built-in's name, a TOML file, a run's folder, or a `Scenario`. It must send
            plain measurements, or have the binary tree code.
        overrides: values by dotted key, as in `{"channel.p": 0.2}`. None removes a key.
        out: a new or empty folder.

    >>> folder = export("template", out="firmware")
    >>> (folder / "treeloop_plant.h").is_file()
    True
    """
    folder = Path(out)
    _check_free(folder)
    blueprint = on_a_real_link(load(scenario, overrides))
    _check_covered(blueprint)
    warn_of_damaged_bits(blueprint)
    fixed = (path for path in _RUNTIME.rglob("*") if path.is_file())
    files = {folder / path.relative_to(_RUNTIME): path.read_bytes() for path in fixed}
    files[folder / "treeloop_constants.h"] = header(sections(blueprint)).encode()
    for path, content in files.items():
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
    write_scenario(folder / "scenario.toml", blueprint.scenario)
    return folder


def _check_free(folder: Path) -> None:
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{option('out')}: {folder} exists, and is kept. Choose a new folder")


def _check_covered(blueprint: Blueprint) -> None:
    """Raise `InputError`, with the key, for a scheme that only `PlantSide` has."""
    code = blueprint.scenario.code
    if not (code.traits.sends_floats or code.traits.has_memory):
        raise InputError(
            f'code.kind: the C side has "tree" and "plain", and not "{code.kind}". Choose one of '
            f"those, as by {override('code.kind', 'tree')}"
        )
    if code.field != 2:
        raise InputError(
            f"code.field: the C side has only the binary tree code. Use {override('code.field', 2)}"
        )
    if code.sends == "estimate":
        raise InputError(
            "code.sends: the C side sends measurements, and no estimate. Use "
            f"{override('code.sends', 'measurement')}"
        )
    sizes = Sizes(blueprint)
    if sizes.table_bytes > _MOST_TABLE_BYTES:
        fitting = sizes.memory * _MOST_TABLE_BYTES // sizes.table_bytes
        raise InputError(
            f"feedback.max_memory: the code's table would take {sizes.table_bytes:,} bytes, and "
            f"the limit is {_MOST_TABLE_BYTES:,}. Set it to {fitting} or less, or lower code.n"
        )
