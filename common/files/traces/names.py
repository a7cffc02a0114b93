"""The conventional names of columns, and the plain words for a packet's fate.

A name is matched whole, in lower case and without punctuation. It may end in a unit of time.
"""

import re

from treeloop.common.files.cells import UNITS_S

_PACKET = "(?:packet|pkt|msg|message|frame|transmission)"
_NUMBER = "(?:n|no|nr|num|number|id|idx|index)"
_SENDING = "(?:send|sent|tx|pub|publish)"
_THERE_AND_BACK = "roundtrip|(?:roundtrip|ping|response)time"
_TIME = "(?:time|timestamp|stamp|ts|t|date|datetime|epoch|elapsed|uptime|clock|at)"


def _one_of(choices: str) -> re.Pattern[str]:
    return re.compile(f"(?:{choices})(?P<unit>{'|'.join(UNITS_S)})??")


FRAME_COUNT = _one_of("fcnt|fcntup|fcount|framecounter")
COUNTER = _one_of(
    f"(?:{_PACKET}|icmp|rtp|rx|tx|r|s)?(?:seq|sequence){_NUMBER}?|{_PACKET}?(?:counter|count|cnt)"
    f"|{_PACKET}{_NUMBER}?|sn|psn|sqn|fcnt|fcntup|fcount|attempt|trial|number"
)
STATUS = _one_of("status|result|outcome|fate|")  # or a column without a name
ONE_WAY = _one_of("(?!.*(?:rtt|round|ping)).*(?:latenc|delay|owd).*|lat")
DELAY = _one_of(f"(?:oneway)?(?:latency|delay)|owd|lat(?=.)|rtt|ping|{_THERE_AND_BACK}")
SENDING = _one_of(f"{_SENDING}{_TIME}|{_TIME}{_SENDING}")
TIME = _one_of(
    f"(?:{_SENDING}|rx|recv|received?|arrival|sub|unix|sim)?{_TIME}(?:{_SENDING}|epoch|relative)?"
    "|(?=millis|micros|seconds)"
)
SENDER = _one_of(
    "(?:node|sender|src|source|dev|device|mote|sensor|host|target|stream|flow|client|peer|mac)"
    "(?:id|eui|addr|address|name|ip)?|from|addr|address|ssrc|topic"
)
SESSION = _one_of("session(?:id|keyid)?|boot(?:id|count)?|devaddr")
GATEWAY = _one_of("(?:gateway|gw)(?:id|eui|name)?")
OTHER_TIMES = _one_of("jitter|ipdv|airtime")
NOTE = _one_of("note|comment|remark")
HARMLESS = _one_of(
    "(?:rx|tx|wifi|radio|packet|pkt|frame|payload|src|dst)?(?:rssi|rss|lqi|l?snr|sinr|rsr[pq]|dbm"
    "|signal|noise|power|len|length|size|bytes|ttl|hops?|f?port|ch|channel|freq|frequency|sf|dr"
    "|datarate|bw|bandwidth|retries|jitter|payload|data|hex|text|row|temp"
    "|temperature|hum|humidity|pressure|voltage|batt?|battery|distance|latitude|longitude)"
    "(?:dbm?|[kmg]?hz|bytes|hex|m?v|c|f|k?m|h?pa|pct)?"
)
TOTAL = _one_of("(?:total|n|packets)?(?:rx|tx|sent|received|recv|rcvd|delivered)(?:packets|pkts)?")
RATE = _one_of("(?:packet)?(?:loss|lost|drop|dropped)(?:rate|ratio)?(?:pct|percent)?|pdr|prr|per")
BINS = re.compile(".*(?:bin|bucket|histogram|cdf|percentile|quantile|lowerbound|upperbound)s?")

_LOST = "los[st]|drop(?:ped)?|eras(?:ed|ure)|miss(?:ed|ing)|time[d ]*out|fail(?:ed|ure)?|err(?:or)?"
_LOST += "|nack|nok|unreachable|corrupt(?:ed)?|bad|no ?(?:reply|answer|response)"
_RECEIVED = "ok|success(?:ful)?|received|recv|rcvd|delivered|arrived|ack(?:ed)?|reachable|good"
LOSS_WORD = re.compile(rf"(?i)(?<![a-z])(?:{_LOST})(?![a-z])")
FATE_WORD = re.compile(rf"(?i)(?<![a-z])(?:{_LOST}|{_RECEIVED})(?![a-z])")
_EITHER = f"(?P<not>not|un)?(?:(?P<lost>{_LOST})|{_RECEIVED})"
FATE = re.compile(f"(?:is|was|crc|ping|request|{_PACKET})?{_EITHER}(?:flag)?")


def squashed(name: str) -> str:
    return re.sub(r"[\W_]", "", name[-200:].lower())


def means_lost(text: str) -> bool | None:
    """Return whether a flag's name or a status says lost, or None if it says nothing of that."""
    found = FATE.fullmatch(squashed(text))
    return bool(found["lost"]) != bool(found["not"]) if found else None


def unit_s(name: str) -> float | None:
    """Return the unit of time in which a name ends, as in `lag (us)`, `lagUs` or `RTTMS`."""
    last = re.findall(r"[^\W_A-Z]+|[A-Z]+[a-z]*", name[-200:])[-1:]
    known = (pattern.fullmatch(squashed(name)) for pattern in (DELAY, TIME))
    attached = [found["unit"] for found in known if found and found["unit"] != "s"]
    units = (UNITS_S.get(str(word).lower()) for word in last + attached)
    return next(filter(None, units), None)
