"""Logs in the forms that real tools write, from a loss pattern that the test knows.

Each writer takes a `Link` and gives the text. Packet i is sent at i * PERIOD_S.
"""

import json
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

PERIOD_S = 0.25
EPOCH_S = 1_650_000_000
HOST, OWN = "198.51.100.7", "198.51.100.9"


@dataclass
class Link:
    lost: np.ndarray
    rtt_ms: np.ndarray
    rng: np.random.Generator

    @classmethod
    def draw(cls, seed, packets=120, loss=0.15):
        rng = np.random.default_rng(seed)
        lost = rng.random(packets) < loss
        lost[[0, 1, -1]] = False
        return cls(lost, (18 + rng.exponential(9, packets)).round(1), rng)

    @property
    def sent(self):
        return list(
            zip(range(len(self.lost)), self.lost.tolist(), self.rtt_ms.tolist(), strict=True)
        )

    @property
    def got(self):
        return [(i, rtt) for i, lost, rtt in self.sent if not lost]

    def any(self, low, high):
        return int(self.rng.integers(low, high + 1))


def lines(*parts):
    return "".join(
        f"{line}\n" for part in parts for line in ([part] if isinstance(part, str) else part)
    )


def epoch(i, rtt_ms=0.0):
    return EPOCH_S + i * PERIOD_S + rtt_ms / 1000


def stamp(i, rtt_ms=0.0, form="%Y-%m-%dT%H:%M:%S.%fZ"):
    return datetime.fromtimestamp(epoch(i, rtt_ms), UTC).strftime(form)


def linux_ping(link, reply="64 bytes from {}: icmp_seq={} ttl=57 time={} ms", stamped=False):
    sent, got = len(link.sent), len(link.got)
    return lines(
        f"PING {HOST} ({HOST}) 56(84) bytes of data.",
        (
            f"[{epoch(i, rtt):.6f}] " * stamped + reply.format(HOST, i + 1, rtt)
            for i, rtt in link.got
        ),
        f"\n--- {HOST} ping statistics ---",
        f"{sent} packets transmitted, {got} received, {100 - 100 * got / sent:g}% packet loss, "
        f"time {1000 * PERIOD_S * (sent - 1):.0f}ms",
        "rtt min/avg/max/mdev = 18.000/27.000/60.000/9.000 ms",
    )


# The header, a reply, what stands for a loss, and the summary.
WINDOWS = {
    "cp437": (
        "Pinging {} with 32 bytes of data:",
        "Reply from {}: bytes=32 time={}ms TTL=57",
        ["Request timed out.", f"Reply from {OWN}: Destination host unreachable."],
        "Ping statistics for {}:\n    Packets: Sent = {}, Received = {}, Lost = {} (9% loss),",
    ),
    "cp850": (
        "Ping wird ausgeführt für {} mit 32 Bytes Daten:",
        "Antwort von {}: Bytes=32 Zeit={}ms TTL=57",
        ["Zeitüberschreitung der Anforderung.", "Allgemeiner Fehler."],
        "Ping-Statistik für {}:\n    Pakete: Gesendet = {}, Empfangen = {}, Verloren = {}\n"
        "    (9% Verlust),",
    ),
    "cp858": (
        "Envoi d'une requête 'Ping'  {} avec 32 octets de données\u00a0:",
        "Réponse de {}\u00a0: octets=32 temps={} ms TTL=57",
        ["Délai d'attente de la demande dépassé."],
        "Statistiques Ping pour {}:\n    Paquets\u00a0: envoyés = {}, reçus = {}, perdus = {} "
        "(perte 9%),",
    ),
    "cp866": (
        "Обмен пакетами с {} по с 32 байтами данных:",
        "Ответ от {}: число байт=32 время={}мс TTL=57",
        ["Превышен интервал ожидания для запроса."],
        "Статистика Ping для {}:\n    Пакетов: отправлено = {}, получено = {}, потеряно = {}\n"
        "    (9% потерь)",
    ),
    "gbk": (
        "正在 Ping {} 具有 32 字节的数据:",
        "来自 {} 的回复: 字节=32 时间={}ms TTL=57",
        ["请求超时。", f"来自 {OWN} 的回复: 无法访问目标主机。"],
        "{} 的 Ping 统计信息:\n    数据包: 已发送 = {}，已接收 = {}，丢失 = {} (9% 丢失)，",
    ),
    "cp932": (
        "{} に ping を送信しています 32 バイトのデータ:",
        "{} からの応答: バイト数 =32 時間 ={}ms TTL=57",
        ["要求がタイムアウトしました。"],
        "{} の ping 統計:\n    パケット数: 送信 = {}、受信 = {}、損失 = {} (9% の損失)、",
    ),
    "cp949": (
        "Ping {} 32바이트 데이터 사용:",
        "{}의 응답: 바이트=32 시간={}ms TTL=57",
        ["요청 시간이 만료되었습니다."],
        "{}에 대한 Ping 통계:\n    패킷: 보냄 = {}, 받음 = {}, 손실 = {} (9% 손실),",
    ),
    "cp857": (
        "{} 32 bayt veri ile ping ediliyor:",
        "{} cevabı: bayt=32 süre={}ms TTL=57",
        ["İstek zaman aşımına uğradı."],
        "{} için Ping istatistiği:\n    Paket: Giden = {}, Gelen = {}, Kaybolan = {} (%9 kayıp),",
    ),
}


def windows_ping(link, language="cp437", header=True, summary=True):
    title, reply, failures, total = WINDOWS[language]
    sent, got = len(link.sent), len(link.got)
    return lines(
        ["", title.format(HOST)] * header,
        (
            failures[i % len(failures)] if lost else reply.format(HOST, round(rtt))
            for i, lost, rtt in link.sent
        ),
        ["", total.format(HOST, sent, got, sent - got)] * summary,
        ["    Minimum = 18ms, Maximum = 60ms, Average = 27ms"] * summary,
    )


def fping(link, host=HOST):
    return lines(
        f"{host} : [{i}], "
        + ("timed out" if lost else f"64 bytes, {rtt} ms")
        + " (27.0 avg, 9% loss)"
        for i, lost, rtt in link.sent
    )


def irtt(link):
    def record(i, lost, rtt):
        sent = {"wall": int(epoch(i) * 1e9), "monotonic": int(i * PERIOD_S * 1e9) + 4321}
        return {
            "seqno": i,
            "lost": ["true", "true_up", "true_down"][i % 3] if lost else "false",
            "timestamps": {"client": {"receive": {}, "send": sent}, "server": {}},
            "delay": {} if lost else {"rtt": round(rtt * 1e6), "send": -(10**9), "receive": 10**9},
            "ipdv": {},
        }

    trips = [record(*packet) for packet in link.sent]
    return json.dumps({"version": {"irtt": "0.9.1"}, "stats": {}, "round_trips": trips}, indent=4)


def irtt_text(link):
    return lines(
        f"[Connecting] connecting to {HOST}\n[{HOST}:2112] [Connected] connection established",
        (f"seq={i} rtt={rtt}ms rd=9.1ms sd=8.2ms ipdv={link.any(1, 900)}µs" for i, rtt in link.got),
        "\n                         Min     Mean   Median      Max  Stddev",
        "                RTT   18.1ms   27.2ms   24.1ms   60.3ms  9.02ms",
        f"   packets sent/received: {len(link.sent)}/{len(link.got)} (9.00% loss)",
    )


def wireshark(rows):
    return lines(
        '"No.","Time","Source","Destination","Protocol","Length","Info"',
        (",".join(f'"{cell}"' for cell in (3 * n + 1, *row)) for n, row in enumerate(rows)),
    )


def echoes(link):
    for i, lost, rtt in link.sent:
        fields = f"id=0x002a, seq={i + 1}/{(i + 1) % 256 * 256 + (i + 1) // 256}, ttl=64"
        yield f"{i * PERIOD_S:.6f}", OWN, HOST, "ICMP", 98, f"Echo (ping) request  {fields}"
        if not lost:
            time = f"{i * PERIOD_S + rtt / 1000:.6f}"
            yield time, HOST, OWN, "ICMP", 98, f"Echo (ping) reply    {fields}"


def rtp(link):
    for i, _ in link.got:
        info = f"PT=ITU-T G.711 PCMU, SSRC=0x5D2A1F, Seq={(65500 + i) % 65536}, Time={160 * i}"
        yield f"{i * PERIOD_S:.6f}", HOST, OWN, "RTP", 214, info


def ttn_uplink(link, i, device="shed"):
    heard = [{"gateway_ids": {"gateway_id": f"g{link.any(1, 3)}"}, "rssi": -link.any(90, 120)}]
    uplink = {"f_port": 2, "decoded_payload": {"count": 7 * i}, "rx_metadata": heard}
    return {
        "end_device_ids": {"device_id": device},
        "received_at": stamp(i),
        "uplink_message": uplink | ({"f_cnt": i} if i else {}),
    }


def chirpstack_uplink(link, i):
    heard = [{"gatewayId": "0016c001", "uplinkId": link.any(1, 60000), "rssi": -link.any(90, 120)}]
    return {"time": stamp(i), "devAddr": "00189440", "adr": True, "fCnt": i + 9, "rxInfo": heard}


def each_received(line, *header):
    return lambda link: lines(header, (line(link, i, rtt) for i, rtt in link.got))


def each_sent(line, *header):
    return lambda link: lines(header, (line(link, *packet) for packet in link.sent))


WITH_ROUND_TRIPS = {
    "linux ping": linux_ping,
    "ping -D": lambda link: linux_ping(link, stamped=True),
    "german linux ping": lambda link: linux_ping(
        link, "64 Bytes von {}: icmp_seq={} ttl=57 Zeit={} ms"
    ),
    "chinese linux ping": lambda link: linux_ping(
        link,
        "64 字节，来自 {}: icmp_seq={} ttl=57 时间={} 毫秒",
    ),
    "busybox ping": each_received(
        lambda _, i, rtt: f"64 bytes from {HOST}: seq={i} ttl=57 time={rtt} ms",
        f"PING {HOST} ({HOST}): 56 data bytes",
    ),
    "ping -O": each_sent(
        lambda _, i, lost, rtt: (
            f"no answer yet for icmp_seq={i + 1}"
            if lost
            else f"64 bytes from gw.example ({HOST}): icmp_seq={i + 1} ttl=57 time={rtt} ms"
        )
    ),
    "fping -c": fping,
    "fping -C -q": lambda link: lines(
        f"{HOST} : " + " ".join("-" if lost else str(rtt) for _, lost, rtt in link.sent)
    ),
    "irtt": irtt,
    "irtt's text": irtt_text,
    "wireshark ping": lambda link: wireshark(echoes(link)),
    "tshark ping": lambda link: lines(
        "{:5} {} {} → {} {} {} {}".format(n, *row) for n, row in enumerate(echoes(link), 1)
    ),
    "ping as a table": each_received(
        lambda _, i, rtt: f"{epoch(i, rtt):.4f},{HOST},64,{i + 1},57,{rtt}",
        "timestamp,host,bytes,icmp_seq,ttl,rtt_ms",
    ),
    "a spreadsheet's numbers": each_received(
        lambda _, i, rtt: f"{epoch(i):_.2f};{i};{rtt}".replace(".", ",").replace("_", "."),
        "time;seq;rtt_ms",
    ),
    "blank round trips": each_sent(
        lambda _, i, lost, rtt: f"{stamp(i)},{'' if lost else rtt}", "time,rtt_ms"
    ),
    "round trips of -1": each_sent(
        lambda _, i, lost, rtt: f"{epoch(i):.2f};{-1 if lost else rtt}", "time;RTT (ms)"
    ),
    "round trips alone": each_sent(lambda _, i, lost, rtt: "NaN" if lost else rtt, "rtt_ms"),
    "time-outs among round trips": each_sent(
        lambda _, i, lost, rtt: f"{stamp(i)},{'timeout' if lost else rtt}", "Time,Ping (ms)"
    ),
    "null round trips": lambda link: json.dumps(
        [{"t": epoch(i), "rtt_ms": None if lost else rtt} for i, lost, rtt in link.sent]
    ),
}

LOSSES_ONLY = {
    "number and signal": each_received(lambda link, i, _: f"{i} {link.any(2, 14)}"),
    "signal and number": each_received(lambda link, i, _: f"{link.any(20, 50)},{i + 300}"),
    "cooja": each_received(
        lambda link, i, _: (
            f"{7_000_000 + i * 30_000_321}\tID:1\t"
            f"App: Recv from 0c:00 seqn {i} hops {link.any(1, 3)}"
        )
    ),
    "cooja with both ends": each_sent(
        lambda _, i, lost, rtt: (
            f"{i:02}:01.120\tID:4\tApp: Send seqn {i}"
            + f"\n{i:02}:01.190\tID:1\tApp: Recv from 04:00 seqn {i} hops 2" * (not lost)
        )
    ),
    "sent and received events": each_sent(
        lambda _, i, lost, rtt: (
            f"{epoch(i):.3f},tx,{i}" + f"\n{epoch(i, rtt):.3f},rx,{i}" * (not lost)
        ),
        "time,event,seq",
    ),
    "arduino lora": each_received(
        lambda link, i, _: f"Received packet 'hello {i}' with RSSI -{link.any(40, 99)}",
        "LoRa Receiver",
    ),
    "labelled fields": each_received(
        lambda link, i, _: f"[{stamp(i)}] INFO rx: len=24, Seq: {i}, RSSI: -{link.any(40, 99)} dBm"
    ),
    "wireshark rtp": lambda link: wireshark(rtp(link)),
    "tshark fields": each_received(
        lambda _, i, rtt: f"{epoch(i, rtt):.9f}\t0x005d2a1f\t{(65500 + i) % 65536}",
        "frame.time_epoch\trtp.ssrc\trtp.seq",
    ),
    "802.11 numbers": each_received(
        lambda link, i, _: f"{7 * i + link.any(1, 6)},{(4050 + i) % 4096},-{link.any(50, 70)}",
        "frame.number,wlan.seq,radiotap.dbm_antsignal",
    ),
    "ttn": each_received(lambda link, i, _: json.dumps({"result": ttn_uplink(link, i)})),
    "ttn by mqtt": each_received(
        lambda link, i, _: f"v3/farm@ttn/devices/shed/up {json.dumps(ttn_uplink(link, i))}"
    ),
    "chirpstack": lambda link: json.dumps([chirpstack_uplink(link, i) for i, _ in link.got]),
    "uplinks, newest first": lambda link: json.dumps(
        [ttn_uplink(link, i) for i, _ in reversed(link.got)]
    ),
    "uplinks by gateway": each_received(
        lambda link, i, _: "\n".join(
            f"{stamp(i)},shed,{i},gw{g},-{link.any(90, 120)},{7 + i // 40 % 3}"
            for g in range(link.any(1, 3))
        ),
        "time,device_id,fcnt,gateway,rssi,sf",
    ),
    "a data frame's index": lambda link: lines(
        ",seq,rssi", (f"{n},{i + 5},-{link.any(50, 70)}" for n, (i, _) in enumerate(link.got))
    ),
    "lists of bytes": each_received(
        lambda link, i, _: (
            f"[2, {link.any(0, 255)}, 10, {i % 256}, 0]\t0:{i // 60:02}:{i % 60:02}.25"
        )
    ),
    "status words": each_sent(
        lambda link, i, lost, _: (
            stamp(4 * i, form="%Y.%m.%d_%H:%M:%S\t")
            + ("False\t0" if lost else f"ping OK!\t{link.any(0, 5)}")
        )
    ),
    "a success flag": each_sent(
        lambda link, i, lost, _: f"{i},{link.any(1, 4)},{not lost}", "trial,retries,success"
    ),
    "blank arrivals": each_sent(
        lambda _, i, lost, rtt: f"{i},{epoch(i):.4f}," + f"{epoch(i, rtt):.4f}" * (not lost),
        "id,send_time,recv_time",
    ),
    "line breaks in cells": each_received(
        lambda _, i, rtt: f"{i}," + ("still" if i % 9 else '"a door,\n""B"" 12\n13"'), "seq,note"
    ),
    "a count in threes": each_received(
        lambda _, i, rtt: json.dumps({"rx": {"seqNumber": str(700 + 3 * i), "rssi": "-81.00"}})
    ),
    "parallel lists": lambda link: json.dumps(
        {"seq": [i for i, _ in link.got], "rssi": [-link.any(50, 70) for _ in link.got]}
    ),
}

FORMS = WITH_ROUND_TRIPS | LOSSES_ONLY
