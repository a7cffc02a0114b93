"""The `treeloop` command."""

import sys

from treeloop import __version__


def main() -> None:
    if sys.argv[1:] == ["--version"]:  # Typer would load pydantic to read that flag
        print(f"treeloop {__version__}")
        sys.exit(0)
    try:
        from treeloop.cli.app import app
        from treeloop.common.process.options import run_command
    except KeyboardInterrupt:  # one that comes before `run_command` can catch it
        sys.exit(130)
    run_command(app)
