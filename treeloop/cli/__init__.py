"""The `treeloop` command."""

import sys


def main() -> None:
    try:
        from common.process.options import run_command
        from treeloop.cli.app import app
    except KeyboardInterrupt:  # loading NumPy and SciPy takes long enough for that
        sys.exit(130)
    run_command(app)
