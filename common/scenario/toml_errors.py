"""A TOML parser's complaint, with the line that it is about and the likely fix."""

import re

_SHOWN_CHARACTERS = 70
_LINES_BACK = 200  # in which the start of a value that runs over several lines is looked for
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
# What people write, and what to do about it. The first that is found in the line wins.
_FIXES = {
    r"[“”‘’]": 'Write plain quotes, ", for the curly ones',
    r"[\u00a0\u202f]": "It has a no-break space, as from a web page. Type an ordinary one",
    r"^```": "Remove this line, which is Markdown",
    r"−": 'Write "-" for the typographic minus',
    r"""=\s*"[^"]*\\""": 'In a path, write "/" for "\\"',
    r"""=\s*("[^"]*|'[^']*)$""": "Close the quotes. Text over several lines needs three of them",
    r"=\s*[\d.]+%": "Write a share, as in 0.1 for 10%",
    r"^\s*(%|//|;)|\s(%|//)": 'A comment begins with "#"',
    r"=\s*(np\.|numpy\.|(array|eye|diag|zeros|ones)\()": "Write it out, as in [[1, 0], [0, 1]]",
    rf"=\s*\[[^\"'#]*(;[^\]]*\]|[^\]\s]\s*;\s*$|\d\s+{_NUMBER})": (
        'A matrix in MATLAB\'s form needs quotes, as in A = "[1 2; 3 4]". Or write [[1, 2], [3, 4]]'
    ),
    r";\s*$": 'Remove the ";" at the end',
    r"\]\s*\[": "Put a comma between the rows",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case",
    r"^[^={]*=\s*\d+,\d": "Write a decimal point for the comma, or put a list in [ ]",
    r"(?<![\w.\"])(\.\d|\d+\.(?!\w))": "A decimal point needs a digit on each side, as in 0.5",
    rf"=\s*{_NUMBER}\s*[*/^]": "Work the number out, since TOML has no arithmetic",
    rf"=\s*{_NUMBER}\s*[a-df-zµ]": "Leave out the unit. Times are in seconds or in steps",
    r"=\s*\{[^}]*:": 'Within { }, write "=" for ":"',
    r"^\s*[\w.]+\s*:": 'Write "=" for ":"',
    r"=\s*$": "Give the key a value, on the same line",
    r"=\s*(?!(true|false|inf|nan)\b)[A-Za-z./]": 'Text needs quotes, as in kind = "bec"',
}


def explained(complaint: str, text: str) -> str:
    """Return the message for a `text` that is not TOML.

    >>> print(explained("Invalid value (at line 2)", "[channel]\\nkind = bec"))
    not valid TOML: Invalid value (at line 2): `kind = bec`. Text needs quotes, as in kind = "bec"
    """
    lines = text.rstrip().split("\n")
    place = re.search(r"at line (\d+)", complaint)
    up_to_it = lines[: int(place[1]) if place else None][-_LINES_BACK:]
    shown, fix = up_to_it[-1], _fix_for(complaint, up_to_it[-1])
    if not fix and (opened := _still_open(up_to_it[:-1] if place else up_to_it)):
        shown = opened
        fix = _fix_for("", opened) or "Close its bracket, and put commas between its entries"
    message = f"not valid TOML: {complaint}: `{_printable(shown)}`"
    return f"{message}. {fix}" if fix else message


def _fix_for(complaint: str, line: str) -> str | None:
    if re.search("twice|overwrite|Duplicate", complaint):
        return "This is given above too. Keep one of the two"
    start = line[: 10 * _SHOWN_CHARACTERS]  # so that no pattern takes long
    start = re.sub(r"""\s#[^"']*$""", "", start)  # a comment is no mistake
    return next((fix for mistake, fix in _FIXES.items() if re.search(mistake, start)), None)


def _still_open(lines: list[str]) -> str | None:
    """Return the line that begins the last value, if a bracket of that value is not closed."""
    depth = 0
    for line in reversed(lines):
        code = line.partition("#")[0]
        depth += sum(map(code.count, "[{")) - sum(map(code.count, "]}"))
        if "=" in code:
            return line if depth > 0 else None
    return None


def _printable(line: str) -> str:
    line = "".join(each if each.isprintable() else " " for each in line[: _SHOWN_CHARACTERS + 1])
    return f"{line[:_SHOWN_CHARACTERS]}…" if len(line) > _SHOWN_CHARACTERS else line.strip()
