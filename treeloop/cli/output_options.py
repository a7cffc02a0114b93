"""The options by which several commands say where their results go, and how."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

Json = Annotated[bool, typer.Option("--json", help="Print the summary alone, as JSON.")]
Workers = Annotated[int | None, typer.Option(help="Processes to use; by default one per core.")]


@dataclass(frozen=True)
class OutputOptions:
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to write; by default one under runs/."),
    ] = None
    as_json: Json = False
