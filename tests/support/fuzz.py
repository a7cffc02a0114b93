"""Coverage-guided fuzzing of one reader. Needs the `fuzz` extra.

python -m tests.support.fuzz message|frame|scenario|trace [SECONDS]

A failing input is saved in the working directory. Make it a test.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import atheris
import msgpack

with atheris.instrument_imports(
    include=["common", "observer", "channel", "controller", "treeloop"]
):
    from tests.common.files.test_traces import FORMS
    from tests.support import readers
    from treeloop.common.scenario.loading import built_ins


def main(reader, seconds="120"):
    warnings.simplefilter("error", RuntimeWarning)
    seeds = {
        "message": map(msgpack.packb, readers.genuine_messages()),
        "frame": readers.genuine_datagrams()[0],
        "scenario": (path.read_bytes() for path in built_ins().values()),
        "trace": (text.encode() for text in FORMS.values()),
    }
    with tempfile.TemporaryDirectory() as corpus:
        for index, seed in enumerate(seeds[reader]):
            Path(corpus, str(index)).write_bytes(seed)
        options = [f"-max_total_time={seconds}", "-timeout=20", f"-artifact_prefix={reader}-"]
        atheris.Setup([sys.argv[0], corpus, *options], getattr(readers, f"read_{reader}"))
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
