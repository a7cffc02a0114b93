"""What a column's name, or a word in a cell, suggests. Names are matched as `words` gives them."""

import re
from functools import lru_cache


def words(name: str) -> str:
    """Return a name as lower-case words: `rxInfo.f_cnt (ms)` becomes `rx info f cnt ms`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", name[-200:]).lower()
    return " ".join(re.findall(r"[^\W_]+", spaced))


def _any_of(choices: str) -> re.Pattern[str]:
    return re.compile(rf"\b(?:{choices})\b")


SEQUENCE = _any_of(r"\w*seq\w*|sn|psn|dsn|sqn|f ?cnt|f ?count|frame ?counter")
NUMBERING = _any_of(
    r"counter|cnt|ctr|count|(packet|pkt|msg|message|frame) ?(id|no|nr|num|number|idx|index)"
    r"|^(packet|pkt|hello)$"
)
# A capture numbers its own rows, and a display filter leaves gaps in them.
CAPTURE_ROW = re.compile(r"^(No\.|frame\.number)$")
SENDER = _any_of(
    r"(node|sender|src|source|dev|device|mote|sensor|host|target|stream|flow|client|peer|prb)"
    r"( ?(id|eui|addr|address|name|ip))?$|from|mac$|addr|address|ssrc|topic|^list$|^id$"
)
SESSION = _any_of(r"session\w*|boot\w*|join\w*|dev ?addr")
GATEWAY = _any_of(r"gateway\w*|gw\w*")
RETRY = _any_of(r"dup\w*|retr\w*|attempt\w*")
SIGNAL = _any_of(r"rssi?|lqi|l?snr|sinr|rsr[pq]|dbm?|signal|noise|power")
QUANTITY = _any_of(
    r"\w*port|len|length|size|bytes?|bits|ttl|hops?|chan\w*|freq\w*|sf|temp\w*|hum\w*|volt\w*"
    r"|batt\w*|dist\w*|speed|\w*rate|[kmg]?bps|throughput|jitter|ipdv|asn|slot|crc|checksum"
)
TOTAL = re.compile(
    r"^((total|num|n|cum\w*) )?((packets|pkts|frames) )?"
    r"(rx|tx|sent|received|recv|rcvd|lost|loss|losses|dropped|drops|total|packets|pkts"
    r"|ok|failed|failures|delivered|expected|success(es)?|timeouts|gesendet|empfangen)"
    r"( (packets|pkts|frames|count|cnt|total))?$"
)
RATE = _any_of(r"(?<!path )(loss\w*|lost|drop\w*)|pdr|prr|^per$|plr|(delivery|success) rat(io|e)")
BINS = _any_of(r"bins?|buckets?|histogram|[cp]df|percentile|quantile|(low|upp)er bound")
TIME = _any_of(
    r"\w*time\w*|\w*stamp|ts|^t|date|epoch|clock|elapsed|relative|at$|millis|micros|ticks?|tmst"
    r"|zeit\w*|^(s|secs?|seconds?|ms|us|ns)$|utc|arrival"
)
DELAY = _any_of(
    r"\w*rtt\w*|latenc\w*|latenz|delay\w*|owd|round ?trip|resp(onse)? ?time|ping( ?time)?( ms)?$"
)
SUMMARY = _any_of(r"min|max|avg|mean|std|stdev|mdev|var|median|jitter")
ROUND_TRIP = _any_of(r"\w*rtt\w*|round ?trip|ping\w*|resp(onse)? ?time")
SENDING = _any_of(r"sen[dt]\w*|tx\w*|transmit\w*|depart\w*|publish\w*")
SENT = _any_of(r"sen[dt]|sending|tx|transmit(ted|ting)?|publish(ed|ing)?")
ARRIVING = _any_of(r"rec[ev]\w*|rcv\w*|rx\w*|arriv\w*")
STATUS = _any_of(r"statu[st]|state|result\w*|outcome|fate|flag|event|message|ergebnis|estado")
CHECK = _any_of(r"crc|fcs|check\w*")
UPLINKS = _any_of(r"f ?cnt|f ?count|frame ?counter")

_LOST = re.compile(
    r"(?<!c)los[st]|drop|eras|(?<!trans)miss|\berr|fail|timed? ?out|\bbad|corrupt"
    r"|\bna?c?k\b|\bnok\b|^down$"
)
_RECEIVED = re.compile(
    r"rec[ev]|rcv|rx|deliver|succ|arriv|valid|good"
    r"|reach|repl[yi]|respon|answer|\b(ok|ack|pong)"
)
_NEGATED = re.compile(r"\b(no[tn]? |not|un|in(?=valid))")
_PLAIN_FATE = re.compile(r"(?<!c)los[st]|drop|eras|timed? ?out|received(?! \w)|deliver|succ")
_FILLER = _any_of(r"is|was|has|not?|packet|pkt|frame|msg|message|flag|crc|fcs|status|\d+")
_SECONDS = {
    1.0: "s sec secs second seconds",
    1e-3: "ms msec msecs millis millisecond milliseconds rttms",
    1e-6: "us µs μs usec usecs micros microsecond microseconds",
    1e-9: "ns nsec nanos nanosecond nanoseconds",
}
UNITS_S = {unit: seconds for seconds, units in _SECONDS.items() for unit in units.split()}


def unit_s(name: str) -> float | None:
    return next((UNITS_S[word] for word in reversed(name.split()) if word in UNITS_S), None)


@lru_cache(maxsize=1024)
def means_lost(text: str) -> bool | None:
    """Return whether a header or a status says lost or received, or None if it says neither."""
    text = words(text)
    if not _LOST.search(text) and not _RECEIVED.search(text):
        return None
    return bool(_LOST.search(text)) != bool(_NEGATED.search(text))


def names_a_fate(name: str) -> bool:
    """Return whether a name is about loss, as `crc_error` is and `rx_antenna` is not."""
    rest = _FILLER.sub("", words(name)).split()
    only_fates = bool(rest) and all(means_lost(word) is not None for word in rest)
    return only_fates or bool(_PLAIN_FATE.search(words(name)))
