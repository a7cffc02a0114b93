from pathlib import Path

import pytest

import treeloop


@pytest.mark.parametrize(
    ("mistake", "fix"),
    [
        ("A = [1.2 0.1; 0 0.9]", 'A = "[1 2; 3 4]"'),
        ("A = [1, 2; 3, 4];", "MATLAB"),
        ("A = [1 2\n3 4]", "MATLAB"),
        ("A = [[1, 2],\n[3, 4]", "Close its bracket"),
        ("A = [[1, 2] [3, 4]]", "comma between the rows"),
        ("A = [[1, 2], [3, 4]];", 'Remove the ";"'),
        ("A = np.eye(2)", "Write it out"),
        ("kind = packet # 10 % loss", "Text needs quotes"),
        ("A = model.mat", "Text needs quotes"),
        ("A = “[1]”", "plain quotes"),
        ('A = "[1 2', "Close the quotes"),
        ('A = "C:\\Users\\a.csv"', 'write "/"'),
        ("A = 2 % unstable", 'begins with "#"'),
        ("A = −2", "minus"),
        ("```toml", "Markdown"),
        ("A: 2", 'Write "="'),
        ("A =", "Give the key a value"),
        ("dt = .01", "a digit on each side"),
        ("dt = 0,01", "decimal point for the comma"),
        ("dt = 10 ms", "Leave out the unit"),
        ("dt = 1/100", "no arithmetic"),
        ("p = 10%", "0.1 for 10%"),
        ("continuous = True", "lower case"),
        ("process_noise = {std: 1}", "Within { }"),
        ("B = 2", "given above too"),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_an_error_shows_its_line_and_the_likely_fix(mistake, fix, ending):
    text = f"[plant]\nB = 1\n{mistake}\nC = 1\n"
    Path("mine.toml").write_bytes(text.replace("\n", ending).encode())
    with pytest.raises(treeloop.InputError) as refused:
        treeloop.load("mine.toml")
    message = str(refused.value)
    assert f"`{mistake.splitlines()[0]}`" in message and fix in message
    assert "\n" not in message


def test_a_long_line_with_control_characters_is_shown_short_and_harmless():
    Path("mine.toml").write_text("A = \x1b[2J" + "1 " * 100_000)
    with pytest.raises(treeloop.InputError) as refused:
        treeloop.load("mine.toml")
    assert len(str(refused.value)) < 300 and str(refused.value).isprintable()
