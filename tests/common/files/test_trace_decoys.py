"""Random tables with arbitrary names, codes and units, and with decoys among their columns."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from tests.common.files.following import readings

UNITS = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
CODES = [
    (1, 0),
    (0, 1),
    (200, 504),
    (0, 7),
    ("up", "down"),
    ("ok", "timeout"),
    ("", "E42"),
    (True, False),
]
# From the numbers of the packets that have a row to a column, by its usual name.
DECOYS = {
    "rssi": lambda rng, sent: -rng.integers(40, 90, len(sent)),
    "lqi": lambda rng, sent: rng.integers(2, 60, len(sent)),
    "temp": lambda rng, sent: rng.normal(21, 2, len(sent)).round(2),
    "payload": lambda rng, sent: np.array(
        [f"x{each:x}" for each in rng.integers(2**30, size=len(sent))]
    ),
    "length": lambda rng, sent: rng.choice([64, 128, 1400][: rng.integers(1, 4)], len(sent)),
    "port": lambda rng, sent: np.full(len(sent), 5201),
    "time_s": lambda rng, sent: (sent * 0.25 + rng.uniform(0, 0.01, len(sent))).round(4),
    "bytes": lambda rng, sent: np.cumsum(rng.integers(40, 90, len(sent))),
    "row": lambda rng, sent: np.arange(len(sent)),
}


@dataclass
class Log:
    text: str
    lost: np.ndarray
    delay_s: np.ndarray | None

    def is_read_by(self, trace):
        if trace.lost.tolist() != self.lost.tolist():
            return False
        if self.delay_s is None or trace.delay_s is None:
            return self.delay_s is trace.delay_s
        return np.allclose(trace.delay_s[~self.lost], self.delay_s[~self.lost], atol=2e-6)


def _name(rng, *usual):
    """One of the usual names, or as often an arbitrary one."""
    made_up = "q" + "".join(rng.choice(list("abcdefgxyz"), 4))
    return str(rng.choice(usual)) if rng.random() < 0.5 else made_up


def _losses(rng):
    packets, rate = rng.integers(30, 400), rng.choice([0, 0.01, 0.05, 0.2, 0.5, 0.8])
    lost = np.repeat(rng.random(packets) < rate, rng.geometric(rng.choice([1, 0.3]), packets))[
        :packets
    ]
    lost[[0, -1]] = False
    return lost if np.count_nonzero(~lost) >= 15 else _losses(rng)


def _delays(rng, sent, delay_s, lost, marks_losses):
    unit = str(rng.choice(list(UNITS)))
    suffix = f"_{unit}" if rng.random() < 0.6 else ""
    columns, values = {}, delay_s
    if rng.random() < 0.25:
        start_s = rng.choice([3, 1.75e9 if unit != "ns" else 90]) + sent * 0.25
        columns[_name(rng, "send_time", "pub") + suffix] = (start_s / UNITS[unit]).round(6)
        values, name = start_s + delay_s, _name(rng, "recv_time", "sub")
    else:
        name = _name(rng, "rtt", "latency", "lat", "lag", "value")
        name = "lag" if name == "value" and not suffix else name  # alone, that names a payload
    mark = rng.choice(["", "NaN", "0", "-1"]) if marks_losses else ""
    return columns | {
        name + suffix: np.where(lost, mark, (values / UNITS[unit]).round(6).astype(str))
    }


def _written(rng, columns):
    names = rng.permutation(list(columns)).tolist()
    rows = list(zip(*(columns[name].tolist() for name in names), strict=True))
    style = rng.choice(["header", "header", "bare", "json"])
    if style == "json":
        return "\n".join(json.dumps(dict(zip(names, row, strict=True))) for row in rows)
    gap, header = str(rng.choice([",", ";", "\t"])), [names] * (style == "header")
    return "".join(gap.join(map(str, row)) + "\n" for row in header + rows)


def random_log(seed):
    rng = np.random.default_rng(seed)
    lost, shown_by = _losses(rng), rng.choice(["gaps", "codes", "delays"])
    delay_s = (rng.choice([0.002, 0.03, 0.12]) * (1 + rng.exponential(0.3, len(lost)))).round(6)
    sent = np.flatnonzero(~lost) if shown_by == "gaps" else np.arange(len(lost))
    decoys = rng.choice(list(DECOYS), rng.integers(0, 4), replace=False).tolist()
    columns = {_name(rng, name): DECOYS[name](rng, sent) for name in decoys}
    if shown_by == "gaps" or rng.random() < 0.7:
        columns[_name(rng, "seq", "packet_id")] = (sent + rng.choice([0, 1, 5000, 65500])) % 65536
    if shown_by == "codes":
        columns[_name(rng, "status", "flag")] = np.array(CODES[rng.integers(len(CODES))])[1 * lost]
    if shown_by == "delays" or rng.random() < 0.5:
        columns |= _delays(rng, sent, delay_s[sent], lost[sent], shown_by == "delays")
    else:
        delay_s = None
    return Log(_written(rng, columns), lost, delay_s)


def outcomes(seeds):
    """For each log: whether it was refused, and whether its reading or an offered one is right."""
    for seed in seeds:
        log = random_log(seed)
        refusal, traces = readings(log.text)
        yield seed, bool(refusal), any(map(log.is_read_by, traces))


@pytest.mark.parametrize(
    "seeds", [range(60), pytest.param(range(60, 1000), marks=pytest.mark.slow)]
)
def test_a_log_is_read_rightly_or_refused_with_offers_that_keep_their_promise(seeds):
    found = list(outcomes(seeds))
    assert [seed for seed, is_refused, is_right in found if not (is_refused or is_right)] == []
    assert np.mean([is_right for _, is_refused, is_right in found if is_refused]) > 0.9
