"""One MQTT connection that keeps coming back, and whose queues are bounded."""

import asyncio
import logging
import math
import random
import socket
import ssl
from collections.abc import Sequence
from typing import Protocol

import aiomqtt
import paho.mqtt.client as paho

from common.errors import RunError
from common.process.broker_access import BrokerAccess

BROKER_WAIT_S = 20.0
_KEEPALIVE_S = 5
_TIMEOUT_S = 5.0
_PATIENT_S = 2.0  # a broker that starts with us is not worth a word
_BACKLOG_MESSAGES = 1024
_FLUSH_S = 0.002
_REFUSALS = {
    4: "the user name or password is wrong",
    5: "not authorized: the user name or password is wrong or missing",
    134: "the user name or password is wrong",
    135: "not authorized: the user name or password is wrong or missing",
}

# paho and aiomqtt log every failed attempt; the link reports them once, in its own words.
_quiet = logging.getLogger("treeloop.paho")
_quiet.setLevel(logging.CRITICAL)


class Listener(Protocol):
    def on_connect(self) -> None: ...
    def on_disconnect(self) -> None: ...
    def on_message(self, topic: str, payload: bytes, retained: bool) -> None: ...


class Link:
    def __init__(
        self,
        access: BrokerAccess,
        identifier: str,
        subscriptions: Sequence[str],
        listener: Listener,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.connected = False
        self._access = access
        self._identifier = identifier
        self._subscriptions = subscriptions
        self._listener = listener
        self._will = will and aiomqtt.Will(*will)
        self._loop = asyncio.get_running_loop()
        self._paho: paho.Client | None = None
        self._backlog = 0  # messages since the socket last took all that we had

    def send(self, topic: str, payload: bytes) -> None:
        """Never waits. Without a connection, or behind a full backlog, messages are lost."""
        if self._paho is None or self._backlog >= _BACKLOG_MESSAGES:
            return
        self._paho.publish(topic, payload)
        if self._paho.want_write():
            if not self._backlog:
                self._loop.call_later(_FLUSH_S, self._flush, self._paho)
            self._backlog += 1

    def _flush(self, client: paho.Client) -> None:
        if client is self._paho:
            client.loop_write()
            if client.want_write() and client.socket():
                self._loop.call_later(_FLUSH_S, self._flush, client)
            else:
                self._backlog = 0

    async def keep_up(self, first_wait_s: float, later_wait_s: float, log: logging.Logger) -> None:
        """Runs until it is cancelled, the broker refuses us, or stays away too long."""
        clock, url = asyncio.get_running_loop().time, self._access.url
        wait_s, since_s, attempts, complained = first_wait_s, clock(), 0, False
        while True:
            try:
                await self._session(log if complained else _quiet)
            except aiomqtt.MqttError as error:
                if self.connected:
                    self.connected = False
                    self._listener.on_disconnect()
                    log.warning("lost the broker at %s; reconnecting", url)
                    wait_s, since_s, attempts, complained = later_wait_s, clock(), 0, True
                else:
                    await self._raise_if_refused(error)
                    if clock() - since_s >= wait_s:
                        raise RunError(
                            f"no MQTT broker answered at {url} within {wait_s:g} s ({error}). "
                            "Start one, or pass --broker"
                        ) from None
                    if not complained and clock() - since_s > _PATIENT_S:
                        complained = True
                        limit = f" up to {wait_s:g} s" * (wait_s < math.inf)
                        log.info("waiting%s for the broker at %s", limit, url)
            await asyncio.sleep(min(1.0, 0.05 * 1.5 ** min(attempts, 10)) * random.uniform(0.7, 1))
            attempts += 1

    async def _session(self, log: logging.Logger) -> None:
        listener, access = self._listener, self._access
        client = aiomqtt.Client(
            access.host,
            access.port,
            username=access.username,
            password=access.password,
            tls_context=access.tls,
            identifier=self._identifier,
            will=self._will,
            keepalive=_KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            logger=_quiet,
            # Without this, Nagle's algorithm adds some 40 ms to each turn of the loop.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        # aiomqtt connects, subscribes and keeps the connection alive. Messages go straight through
        # the paho client in it: aiomqtt's queue, and its waits to write, cost a third of a step.
        inner = client._client
        inner.on_message = self._hand_on
        inner.disable_logger()
        try:
            async with client:
                await client.subscribe([(topic, 0) for topic in self._subscriptions])
                inner.on_socket_register_write = inner.on_publish = None  # so it writes at once
                self._paho, self._backlog, self.connected = inner, 0, True
                log.info("connected to %s", access.url)
                listener.on_connect()
                await anext(client.messages)  # yields nothing, but raises when the link is lost
        finally:
            self._paho = None
            self._abandon(inner)

    def _hand_on(self, _client: paho.Client, _userdata: object, message: paho.MQTTMessage) -> None:
        """Each message is dealt with before the next is read, so there is no queue to bound."""
        # Not from in here: paho holds a lock that it also needs for writing.
        self._loop.call_soon(
            self._listener.on_message, message.topic, bytes(message.payload), message.retain
        )

    def _abandon(self, client: paho.Client) -> None:
        """aiomqtt leaves the socket open if the broker is frozen, or we stop while connecting."""
        client.on_socket_open = client.on_socket_register_write = None
        if client.socket():
            client.disconnect()
        if stuck := client.socket():
            self._loop.remove_reader(stuck.fileno())
            stuck.close()
        client.on_socket_close = client.on_socket_unregister_write = None

    async def _raise_if_refused(self, error: aiomqtt.MqttError) -> None:
        """Trying again mends neither a password nor a certificate."""
        code = getattr(error, "rc", None)
        reason = _REFUSALS.get(getattr(code, "value", code) or 0)
        if reason is None and self._access.tls:
            reason = await asyncio.to_thread(_certificate_problem, self._access)
        if reason:
            raise RunError(f"cannot log in to the broker at {self._access.url}: {reason}") from None


def _certificate_problem(access: BrokerAccess) -> str | None:
    """Shake hands once more, because paho hides the TLS alert behind a time-out."""
    assert access.tls is not None
    try:
        with (
            socket.create_connection((access.host, access.port), 2.0) as plain,
            access.tls.wrap_socket(plain, server_hostname=access.host) as secure,
        ):
            secure.settimeout(0.5)
            secure.recv(1)  # TLS 1.3 refuses a client's certificate only after the handshake
    except ssl.SSLCertVerificationError as error:
        return f"its certificate is not trusted ({error.verify_message}). See TREELOOP_MQTT_CA_FILE"
    except ssl.SSLError as error:
        if "ALERT" in (error.reason or ""):
            return (
                f"it refused our client certificate, or wants one ({error.reason}). "
                "See TREELOOP_MQTT_CERT_FILE"
            )
    except OSError:
        pass
    return None
