"""Reading a log as a user would, who pastes the lines that a refusal offers."""

import re
import tomllib

from treeloop.common.errors import InputError
from treeloop.common.files.traces import parse_trace


def offers(message):
    """The outcome that each block of a refusal promises, with its keys."""
    blocks = re.findall(r"(?m)^  # (.*)\n((?:  \w+ = .*\n)+)", f"{message}\n")
    return [(outcome, tomllib.loads(lines)) for outcome, lines in blocks]


def readings(text, **keys):
    """Gives the refusal or None, and the traces to be had. Each must be as it was promised."""
    try:
        return None, [parse_trace(text, **keys)]
    except InputError as error:
        message = str(error)
    traces = [parse_trace(text, **keys | more) for _, more in offers(message)]
    assert [trace.outcome() for trace in traces] == [outcome for outcome, _ in offers(message)]
    return message, traces
