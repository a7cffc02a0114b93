"""A damaged .mat file is bad input like any other, though it can crash SciPy's reader."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_matrix

import treeloop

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
