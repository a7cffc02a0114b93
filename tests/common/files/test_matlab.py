"""A damaged .mat file is bad input like any other, though it can crash SciPy's reader."""

import io
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_matrix

import treeloop
from treeloop.common.files.workspaces import read_workspace

A = np.array([[1.5, 1.0], [0.0, -0.25]])


def saved(matrix):
    savemat(file := io.BytesIO(), {"A": matrix})
    return bytearray(file.getvalue())


def with_a_bad_type():
    data = saved(A)
    data[data.index(A.tobytes("F")) - 8] = 0  # in the tag that says what the numbers are
    return data


def with_a_bad_row(row):
    data = saved(csc_matrix(A))
    place = data.index(np.array([0, 0, 1], np.int32).tobytes())
    data[place : place + 4] = np.int32(row).tobytes()
    return data


@pytest.mark.parametrize(
    "data",
    [with_a_bad_type(), with_a_bad_row(2**30), with_a_bad_row(2)],
    ids=["one byte", "a row far outside", "a row just outside"],
)
def test_a_damaged_file_is_named_with_exit_code_2(data):
    Path("plant.mat").write_bytes(data)
    Path("mine.toml").write_text('[plant]\nA = "plant.mat"\nB = [0, 1]\nC = [1, 0]\n')
    command = [sys.executable, "-m", "treeloop", "simulate", "mine.toml"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert "plant.mat is not a readable .mat file" in done.stderr


def test_the_bytes_of_a_damaged_file_stay_out_of_the_message():
    savemat(file := io.BytesIO(), {"A": np.eye(9), "B": np.eye(9)}, format="4")
    data = bytearray(file.getvalue())
    data[16] ^= 255  # the length of the first name, which then takes in the numbers
    Path("plant.mat").write_bytes(data[:700])
    with pytest.raises(treeloop.InputError, match=r"not a readable \.mat file") as raised:
        treeloop.build(plant={"A": "plant.mat", "B": 1, "C": 1})
    assert str(raised.value).isprintable()


def test_a_sound_sparse_matrix_is_read_beside_a_module_of_the_same_name_as_ours():
    Path("common.py").write_text("raise SystemExit(5)")
    Path("plant.mat").write_bytes(saved(csc_matrix(A)))
    plant = treeloop.build(plant={"A": "plant.mat", "B": [0, 1], "C": [1, 0]}).plant
    np.testing.assert_array_equal(plant.A, A)


def element(kind, body):
    """A data element of a level 5 MAT-file."""
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def an_object(name):
    """As MATLAB saves `ss(...)`: its class, and a handle to data at the end of the file."""
    handle = np.array([0xDD000000, 2, 1, 1, 1, 1], "<u4").tobytes()
    shape = element(5, struct.pack("<ii", 6, 1))
    numbers = element(6, struct.pack("<II", 13, 0)) + shape + element(1, b"") + element(6, handle)
    texts = b"".join(element(1, text) for text in (name, b"MCOS", b"ss"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, numbers))


def test_the_handle_of_a_matlab_object_is_not_read_as_a_matrix():
    assert list(read_workspace("plant.mat", bytes(saved(A) + an_object(b"sys")))) == ["A"]
    Path("plant.mat").write_bytes(saved(A)[:128] + an_object(b"sys"))
    with pytest.raises(treeloop.InputError, match=r"plant\.B: plant.mat"):
        treeloop.build(plant={"A": np.eye(6) / 2, "B": "plant.mat", "C": np.ones(6)})
