"""What `export` writes, and what it refuses."""

from pathlib import Path

import pytest

import treeloop
from tests.support.firmware.builds import build, constant, run

HOSTILE = [
    '*/ #error "a" /*',
    "\\",
    "??/",
    "%s%n",
    "Füllstand °C 水位",
    "a b " * 9 + "\\0",
]


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def test_only_the_constants_and_the_scenario_differ_between_two_folders():
    first, second = (contents(treeloop.export(name, out=name)) for name in ("template", "pid"))
    assert first.keys() == second.keys()
    differing = {name for name in first if first[name] != second[name]}
    assert differing == {"treeloop_constants.h", "scenario.toml"}


def test_the_command_writes_what_the_function_writes(cli):
    code, output, _ = cli("export", "template", "--set", "code.n=16", "--out", "a/b")
    assert code == 0 and "README.md" in output
    assert contents(Path("a/b")) == contents(treeloop.export("template", {"code.n": 16}, out="c"))


@pytest.mark.parametrize("name", ["template", "pid", "three-state-trace", "load-step", "demo"])
def test_the_folders_scenario_has_the_scheme_of_the_given_one_and_exports_alike(name):
    folder = treeloop.export(name, out="firmware")
    assert treeloop.constants(name)["key"] == constant(folder, "SCHEME_HASH")
    assert contents(treeloop.export(folder / "scenario.toml", out="again")) == contents(folder)


def test_the_key_is_neither_read_nor_written_and_no_compiler_is_needed(monkeypatch, tmp_path):
    with_a_key = contents(treeloop.export("template", out="first"))
    monkeypatch.delenv("TREELOOP_KEY")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
    monkeypatch.setenv("PATH", "")
    assert contents(treeloop.export("template", out="second")) == with_a_key
    assert not Path("config").exists()


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        *(({"code.kind": kind}, "code.kind") for kind in ("uncoded", "repetition", "block")),
        ({"code.field": 256}, "code.field"),
        ({"code.kind": "plain", "code.sends": "estimate"}, "code.sends"),
        ({"code.n": 4096, "quantizer.bits": [24]}, "feedback.max_memory"),
    ],
    ids=str,
)
def test_any_other_scheme_is_refused_with_its_key(keys, named):
    with pytest.raises(treeloop.InputError, match=f"^{named}: "):
        treeloop.export("template", keys, out="firmware")
    assert not Path("firmware").exists()


@pytest.mark.parametrize("existing", ["firmware", "firmware/notes", "firmware/.hidden"])
def test_what_exists_is_kept(existing, cli):
    Path(existing).parent.mkdir(exist_ok=True)
    Path(existing).write_text("mine")
    code, _, error = cli("export", "template", "--out", "firmware")
    assert code == 2 and "--out: firmware exists" in error
    assert contents(Path()) == {existing: b"mine"}


def test_a_place_that_cannot_be_written_is_named(cli):
    Path("file").touch()
    code, _, error = cli("export", "pid", "--out", "file/firmware")
    assert code == 1 and "cannot write file/firmware" in error


def test_names_stay_text(gcc):
    outputs = {"plant.C": [[1, 0]] * len(HOSTILE), "plant.output_names": HOSTILE}
    name = "a\nline */ \\\n#error"
    folder = treeloop.export("template", outputs | {"name": name, "code.kind": "plain"}, out="c")
    Path("main.c").write_text("""
        #include <stdio.h>
        #include "treeloop_plant.h"
        int main(void) {
            const char *names[] = TREELOOP_OUTPUT_NAMES;
            for (int i = 0; i < TREELOOP_OUTPUTS; i++) puts(names[i]);
            return puts(TREELOOP_NAME) < 0;
        }""")
    assert run(build(folder, "main", "gcc", "main.c")) == "\n".join([*HOSTILE, name, ""])
