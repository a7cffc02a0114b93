"""Numbers, tables and users' names as the macros of a C header."""

import re
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

_WIDTH = 96
_OPENING = """\
/* The constants of one scenario, as `treeloop export` wrote them. Do not edit: export again.
 *
 * Nothing here is secret. Matrices lie row by row.
 */
#ifndef TREELOOP_CONSTANTS_H
#define TREELOOP_CONSTANTS_H
"""


class Macro(NamedTuple):
    name: str  # without TREELOOP_
    value: Any  # a number, a text, or an array of either
    meaning: str = ""


Section = tuple[str, list[Macro]]  # with its title


def header(sections: Iterable[Section]) -> str:
    lines = [_OPENING]
    for title, macros in sections:
        lines += [f"/* {title} */", "", *map(_definition, macros), ""]
    return "\n".join([*lines, "#endif", ""])


def _definition(macro: Macro) -> str:
    comment = f" /* {macro.meaning} */" if macro.meaning else ""
    start, value = f"#define TREELOOP_{macro.name}", np.asarray(macro.value, dtype=object)
    if value.ndim == 0:
        return f"{start} {_literal(value.item())}{comment}"
    items = [f"{_literal(each)}," for each in value.ravel()]
    one_line = f"{start} {{{' '.join(items).removesuffix(',')}}}{comment}"
    if len(one_line) <= _WIDTH:
        return one_line
    rows = items  # a text must not be broken at its spaces
    if not isinstance(value.flat[0], str):
        rows = textwrap.wrap(" ".join(items), _WIDTH - 6, break_on_hyphens=False)
    return " \\\n    ".join([f"{start} {{{comment}", *rows]) + " \\\n}"


def _literal(value: object) -> str:
    r"""Return a value in C. A text keeps only those characters that can mean nothing to a compiler.

    >>> print(_literal(0.1), _literal(True), _literal('a "b" */ °'))
    0.1 1 "a \042b\042 \052/ \302\260"
    """
    if isinstance(value, str):
        as_bytes = value.encode(errors="replace").decode("latin-1")
        escaped = re.sub(r"[^-A-Za-z0-9 _.,:()/^+]", lambda c: f"\\{ord(c[0]):03o}", as_bytes)
        return f'"{escaped}"'
    if isinstance(value, float):
        return repr(float(value))
    return f"{value:d}"
