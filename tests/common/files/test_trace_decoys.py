"""Random tables with one true counter or none, among columns that could be taken for one."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

from treeloop.common.errors import InputError
from treeloop.common.files.traces import parse_trace


def _walk(rng, rows):
    return np.abs(np.cumsum(rng.integers(-1, 2, rows)) + rng.integers(2, 40))


def _arrivals(rng, sent, period):
    return (sent + rng.uniform(0, rng.choice([0.01, 0.3, 0.9]), len(sent))) * period


# From the numbers of the packets that arrived to a column, by its usual name.
DECOYS = {
    "rssi": lambda rng, sent: rng.integers(2, rng.integers(5, 60), len(sent)),
    "signal": lambda rng, sent: _walk(rng, len(sent)) * rng.choice([-1, 1]),
    "latency": lambda rng, sent: (20 + rng.exponential(15, len(sent))).astype(int),
    "rtt": lambda rng, sent: 9 + np.cumsum(rng.integers(0, 9, len(sent))) % 300,  # a queue fills
    "time": lambda rng, sent: (1.7e9 + _arrivals(rng, sent, rng.choice([0.02, 0.3, 5]))).astype(
        int
    ),
    "millis": lambda rng, sent: _arrivals(rng, sent, rng.choice([10, 100, 1000])).astype(int),
    "uptime": lambda rng, sent: _arrivals(rng, sent, rng.choice([0.4, 2.5, 7])).astype(int),
    "elapsed": lambda rng, sent: _arrivals(rng, sent, 0.05).round(4),
    "length": lambda rng, sent: rng.choice([64, 128, 1400][: rng.integers(1, 4)], len(sent)),
    "port": lambda rng, sent: rng.integers(32768, 61000, len(sent)),
    "dst_port": lambda rng, sent: np.full(len(sent), 5201),
    "bytes": lambda rng, sent: np.cumsum(rng.integers(40, 90, len(sent))),
}


@dataclass
class Log:
    text: str
    lost: list  # a pattern for each sender
    has_counter: bool
    sender_key: str


def _losses(rng):
    packets, rate = rng.integers(30, 400), rng.choice([0, 0.01, 0.05, 0.2, 0.5, 0.85])
    burst = rng.choice([1, 1, 3, 8])
    lost = np.repeat(rng.random(packets) < rate, rng.geometric(1 / burst, packets))[:packets]
    lost[[0, -1]] = False
    return lost if np.count_nonzero(~lost) >= 12 else _losses(rng)


def _write(rng, columns):
    style = rng.choice(["header", "bare", "json", "labels"])
    rows = list(zip(*(values.tolist() for values in columns.values()), strict=True))
    if style == "json":
        return "\n".join(json.dumps(dict(zip(columns, row, strict=True))) for row in rows), style
    if style == "labels":
        pairs = (zip(columns, row, strict=True) for row in rows)
        return "".join(" ".join(f"{k}={v}" for k, v in row) + "\n" for row in pairs), style
    delimiter = str(rng.choice([",", ";", "\t", " "]))
    rows = [tuple(columns)] * (style == "header") + rows
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows), style


def random_log(seed):
    rng = np.random.default_rng(seed)
    lost = [_losses(rng) for _ in range(rng.choice([1, 1, 1, 2, 3]))]
    sent = np.concatenate([np.flatnonzero(~pattern) for pattern in lost])
    senders = np.repeat(np.arange(len(lost)), [np.count_nonzero(~pattern) for pattern in lost])
    order = np.argsort(sent, kind="stable")
    sent, senders = sent[order], senders[order]
    chosen = rng.choice(list(DECOYS), rng.integers(1, 6), replace=False).tolist()
    columns = {name: DECOYS[name](rng, sent) for name in chosen}
    # With no counter, a column of delays is rightly read as a row for each packet.
    has_counter = rng.random() < 0.85 or bool({"latency", "rtt"} & set(chosen))
    if has_counter:
        firsts = rng.choice([0, 1, 17, 5000, 65500], len(lost))
        columns[str(rng.choice(["seq", "packet_id", "n", "x"]))] = (sent + firsts[senders]) % 65536
    sender = str(rng.choice(["node", "cam", "k"]))
    if len(lost) > 1:
        columns[sender] = senders + 2
    names = rng.permutation(list(columns)).tolist()
    text, style = _write(rng, {name: columns[name] for name in names})
    key = str(names.index(sender) + 1) if style == "bare" and sender in names else sender
    return Log(text, lost, has_counter, key)


def read_or_none(text, stream=None):
    try:
        return parse_trace(text, stream=stream).lost.tolist()
    except InputError:
        return None


def shares_read(seeds):
    """Of the logs of one sender, and of those in which `stream` picks one. None may be misread."""
    alone, picked = [], []
    for seed in seeds:
        log = random_log(seed)
        found = read_or_none(log.text)
        if log.has_counter and len(log.lost) == 1:
            assert found in (None, log.lost[0].tolist()), seed
            alone.append(found is not None)
            continue
        assert found is None, seed
        if log.has_counter:
            found = read_or_none(log.text, f"{log.sender_key}=3")
            assert found in (None, log.lost[1].tolist()), seed
            picked.append(found is not None)
    return np.mean(alone), np.mean(picked)


@pytest.mark.slow
def test_a_log_with_decoys_is_read_exactly_or_refused():
    assert min(shares_read(range(40))) > 0.8


@pytest.mark.slow
def test_a_log_with_one_true_counter_is_nearly_always_read():
    assert min(shares_read(range(1000))) >= 0.95
