"""What the commands print, on a real terminal of 80 columns and in a pipe."""

import fcntl
import os
import pty
import re
import shlex
import struct
import subprocess
import sys
import termios

import pytest

from treeloop.cli import terminal

LONG = ["--set=plant.measurement_noise.std=0.002", "--set=channel.delay_s=0.01", "--set=code.n=24"]


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    command = [sys.executable, "-m", "treeloop", *arguments]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "dumb"}):
        os.close(theirs)
        shown = b""
        try:
            while more := os.read(ours, 4096):
                shown += more
        except OSError:  # as Linux says that the other end has closed
            pass
    os.close(ours)
    return re.sub(r"\x1b\[[\d;?]*\w|\r", "", shown.decode())


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", "demo", "--set=channel.p=0.9", "--out=run", *LONG],
        ["simulate", "demo", "--set=controller.horizon=0", "--set=command.delay=3"],
        ["design", "demo", "--runs=1", "--details", *LONG],
        ["run", "demo", "--steps=5", "--no-dashboard", "--out=run"],
    ],
    ids=["a verdict", "an error", "a design", "a warning"],
)
def test_no_line_is_left_for_the_terminal_to_cut(arguments):
    lines = on_a_terminal(*arguments).splitlines()
    assert len(lines) > 1
    assert [line for line in lines if len(line) > 80] == []


@pytest.mark.slow
def test_a_command_that_is_wrapped_can_still_be_copied(cli):
    arguments = ["design", "demo", "--runs=1", "--set=name='a b c d e f g h i'", *LONG]
    piped = cli(*arguments)[1].partition("Next")[2]
    shown = on_a_terminal(*arguments).partition("Next")[2]
    assert (piped.count("\n"), shown.count(" \\\n") > 0) == (1, True)
    assert shlex.split(shown.replace("\\\n", "")) == shlex.split(piped)


@pytest.mark.slow
def test_a_command_works_with_its_output_closed():
    command = f"{shlex.quote(sys.executable)} -m treeloop simulate scalar --steps 5 >&-"
    assert subprocess.run(["bash", "-c", command]).returncode == 0


@pytest.mark.parametrize("columns", [2, 6, 12])
def test_a_table_splits_no_word_or_number(capsys, columns):
    cells = ["source-aided", "1.10 (0.85–1.35)*"] * (columns // 2)
    terminal.print_table(["measurement_noise"] * columns, [cells], narrow=True)
    shown = capsys.readouterr().out.split()
    for word in ("measurement_noise", "source-aided", "(0.85–1.35)*"):
        assert shown.count(word) == columns // (1 if word == "measurement_noise" else 2)
