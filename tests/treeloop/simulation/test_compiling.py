"""Compiling the kernel and keeping it: a bad cache costs a compile, and nothing else."""

import json
import os
import pickle
import resource
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import treeloop
from treeloop.simulation.compile_progress import watching_compiling
from treeloop.simulation.kernel import machine_code
from treeloop.simulation.kernel.compiling import cache, pipeline
from treeloop.simulation.kernel.compiling.calls import call_compiled, call_python
from treeloop.simulation.kernel.structs import Floats2D

STUDY = ["sweep", "three-state-best", "--codes=2", "--runs=2", "--steps=40", "--json"]


class Sums(NamedTuple):
    table: Floats2D
    callback: int


@pipeline.part
def row_sum(table, row):
    total = 0.0
    for value in table[row]:
        total += value
    return total


def add_rows(sums: Sums, first: int, last: int) -> None:
    for row in range(first, last):
        sums.table[row, 0] = row_sum(sums.table, row)
        call_python(sums.callback, row)


def by_address(address: int, sums: Sums) -> None:
    call_compiled(address, sums, 1, len(sums.table))


@pytest.fixture(scope="module")
def toys():
    """Two small functions, taken through all that the kernel is: compiled, to bytes, and back."""
    return [pipeline.Loaded(f, pipeline.compiled(f, bool)) for f in (add_rows, by_address)]


def test_compiled_code_calls_parts_other_code_and_python(toys):
    table, rows = np.arange(9.0).reshape(3, 3), []
    note = rows.append
    toys[1].call(toys[0].address, Sums(table, id(note)))
    assert table[:, 0].tolist() == [0, 12, 21] and rows == [1, 2]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_what_python_raises_ends_the_compiled_call_at_once(toys, error):
    def fail(row):
        raise error(row)

    table = np.ones((3, 3))
    with pytest.raises(error, match="1"):
        toys[1].call(toys[0].address, Sums(table, id(fail)))
    assert table[:, 0].tolist() == [1, 3, 1]


def test_an_argument_of_another_type_is_refused_and_not_compiled_for(toys):
    with pytest.raises(TypeError, match="No matching definition"):
        toys[0].call(Sums(np.ones((3, 3), np.float32), 0), 0, 0)


def test_no_references_are_counted_and_no_part_gets_machine_code_of_its_own(toys):
    """Numba would take it in silence if one of the private names that we set were gone."""
    (part,) = row_sum.overloads.values()
    assert "NRT_" not in part.library.get_llvm_str()
    assert "alloca" in part.library.get_llvm_str(), "the optimizer would have left none"
    assert part.library.get_pointer_to_function(part.fndesc.llvm_func_name) == 0


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """Gives a function that obtains the kernel as a new process would, and says if it compiled."""
    code, compiles = pickle.loads(machine_code.obtain())[1], []
    monkeypatch.setattr(machine_code, "_compile", lambda: compiles.append(1) or code)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def had_to_compile():
        compiles.clear()
        monkeypatch.setattr(machine_code, "_code", None)
        assert pickle.loads(machine_code.obtain())[1] == code
        return bool(compiles)

    return had_to_compile


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:5000] + bytes([data[5000] ^ 1]) + data[5001:],
        lambda data: data + b"\n",
    ],
    ids=["empty", "cut short", "one bit", "longer"],
)
def test_a_damaged_file_costs_one_compile(new_process, damage):
    assert new_process() and not new_process()
    (file,) = Path("cache").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert new_process() and not new_process()


def test_code_of_other_sources_is_never_used_even_under_our_name(new_process, monkeypatch):
    new_process()
    (old,) = Path("cache").iterdir()
    monkeypatch.setattr(machine_code, "_KEY", "0" * 64)
    old.rename(old.with_name(cache._name("0" * 64)))
    assert new_process()


def test_a_folder_that_takes_no_file_costs_a_compile_each_time(new_process):
    Path("cache").touch()
    assert new_process() and new_process()


def test_the_users_folder_keeps_the_newest_files(monkeypatch, tmp_path):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    for number in range(12):
        cache.write(f"key {number}", b"code")
    assert cache.read("key 11") == b"code"
    assert len(list(Path("home/treeloop").iterdir())) == 8


def test_this_process_compiles_what_no_helper_does(monkeypatch):
    monkeypatch.setattr(sys, "executable", "no such program")
    monkeypatch.setattr(pipeline, "compiled", lambda f, on_part: on_part(f.__name__) or b"code")
    shares = []
    with watching_compiling(shares.append):
        assert machine_code._compile() == dict.fromkeys(machine_code.Kernel._fields, b"code")
    assert 0 < shares[0] < shares[-1] <= 1


def study(out, *arguments, **options):
    command = [sys.executable, "-m", "treeloop", *STUDY, f"--out={out}", *arguments]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(Path("cache").absolute())}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return [point["cost"] for point in json.loads(done.stdout)["points"]], done.stderr


@pytest.mark.slow
def test_a_study_goes_on_through_a_damaged_cache_and_a_full_disk():
    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000))

    grid = ["--vary=channel.p=0.3,0.4", "--workers=2"]
    expected = treeloop.sweep(STUDY[1], {"channel.p": [0.3, 0.4]}, codes=2, runs=2, steps=40)
    costs, said = study("first", *grid)
    assert costs == [point["cost"] for point in expected.points]
    assert "compiling the kernel, once: " in said
    for file in Path("cache").rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:1000])
    again, said = study("second", *grid, preexec_fn=small_files_only)
    assert again == costs
    assert said.count("the compiled kernel cannot be saved") == 1, "the workers must not compile"
    assert not list(Path("cache").glob("*.part"))


@pytest.mark.slow
def test_the_engine_takes_over_where_numba_is_switched_off(monkeypatch):
    expected = treeloop.sweep(STUDY[1], codes=2, runs=2, steps=40).points[0]["cost"]
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    costs, said = study("without")
    assert costs == [pytest.approx(expected, rel=1e-9)]
    assert "because NUMBA_DISABLE_JIT is set" in said
    for command in (["design", "scalar", "--runs=2"], ["compare", "scalar", "--runs=1"]):
        done = subprocess.run([sys.executable, "-m", "treeloop", *command], capture_output=True)
        assert done.returncode == 0, done.stderr
