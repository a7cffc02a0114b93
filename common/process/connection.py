"""One MQTT connection that keeps coming back, and whose queues are bounded."""

import asyncio
import contextlib
import logging
import math
import random
import socket
import ssl
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import aiomqtt
import paho.mqtt.client as paho

from treeloop.common.errors import RunError, option
from treeloop.common.process.broker_access import BrokerAccess
from treeloop.common.process.refusals import lasting_refusal, may_be_the_keepalive, unavailable

_KEEPALIVE_S = 5
_TIMEOUT_S = 5.0
_PATIENT_S = 2.0  # a broker that starts with us is not worth a word
_BACKLOG_MESSAGES = 1024
_READ_AT_ONCE_MESSAGES = 256
_FLUSH_S = 0.002
_LOOK_EVERY_S = 1.0
_LONGEST_ATTEMPT_S = 20.0  # one that seems longer had the machine asleep in it

# paho and aiomqtt log every failed attempt; the link reports them once, in its own words.
_quiet = logging.getLogger("treeloop.paho")
_quiet.setLevel(logging.CRITICAL)


class Listener(Protocol):
    def on_connect(self) -> None: ...
    def on_disconnect(self) -> None: ...
    def on_message(self, topic: str, payload: bytes, retained: bool) -> None: ...


class Connection:
    """Hands each message of its subscriptions to the listener, and sends without waiting."""

    def __init__(
        self,
        access: BrokerAccess,
        identifier: str,
        subscriptions: Sequence[str],
        listener: Listener,
        will: tuple[str, bytes] | None = None,
        on_drained: Callable[[], None] = lambda: None,
    ) -> None:
        """Prepare the connection, which `keep_up` makes.

        MQTT 3.1.1 obliges a broker to accept an `identifier` of only 23 letters and digits.
        `on_drained` is called once the listener has had all the messages that were waiting.
        """
        self.connected = False
        self.promised_keepalive_s = 0
        """If set, the broker is asked to bear with so long a silence of ours.

        Pings then come too seldom to show a frozen broker, so the listener must hear its own
        heartbeats instead.
        """
        self.read_at_once = _READ_AT_ONCE_MESSAGES
        self._silent_s = 0.0
        self._access = access
        self._identifier = identifier
        self._subscriptions = subscriptions
        self._listener, self._on_drained = listener, on_drained
        self._inbox: list[tuple[str, bytes, bool]] = []
        self._will = will and aiomqtt.Will(*will)
        self._loop = asyncio.get_running_loop()
        _check_watches_sockets(self._loop)
        self._paho: paho.Client | None = None
        self._backlog = 0  # messages since the socket last took all that we had

    def send(self, topic: str, payload: bytes) -> None:
        """Publish without waiting. With no connection, or a full backlog, the message is lost."""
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
        """Connect, and reconnect, until cancelled or the broker refuses or stays away too long."""
        clock, url = asyncio.get_running_loop().time, self._access.url
        wait_s, waited_s, attempts, complained = first_wait_s, 0.0, 0, False
        looked_s, was_there = clock(), False
        while True:
            try:
                await self._session(log if complained else _quiet)
            except aiomqtt.MqttError as error:
                if self.connected:
                    self.connected, was_there = False, True
                    self._listener.on_disconnect()
                    log.warning("lost the broker at %s; reconnecting", url)
                    wait_s, waited_s, attempts, complained = later_wait_s, 0.0, 0, True
                elif self.promised_keepalive_s and may_be_the_keepalive(error):
                    self.promised_keepalive_s = 0
                else:
                    if reason := await lasting_refusal(error, self._access):
                        raise RunError(f"cannot log in to the broker at {url}: {reason}") from None
                    waited_s += min(clock() - looked_s, _LONGEST_ATTEMPT_S)
                    if waited_s >= wait_s:
                        raise _given_up(error, url, wait_s, was_there) from None
                    if not complained and waited_s > _PATIENT_S:
                        complained = True
                        limit = f" up to {wait_s:g} s" if wait_s < math.inf else ""
                        why = ", which says that it is unavailable" if unavailable(error) else ""
                        log.info("waiting%s for the broker at %s%s", limit, url, why)
            looked_s = clock()
            await asyncio.sleep(min(1.0, 0.05 * 1.5 ** min(attempts, 10)) * random.uniform(0.7, 1))
            attempts += 1

    async def _session(self, log: logging.Logger) -> None:
        """Connect, subscribe and pass messages on, until the connection is lost."""
        listener, access = self._listener, self._access
        client = aiomqtt.Client(
            access.host,
            access.port,
            username=access.username,
            password=access.password,
            tls_context=access.tls,
            identifier=self._identifier,
            will=self._will,
            keepalive=self.promised_keepalive_s or _KEEPALIVE_S,
            timeout=_TIMEOUT_S,
            logger=_quiet,
            # Without this, Nagle's algorithm adds some 40 ms to each turn of the loop.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        # aiomqtt connects, subscribes and keeps the connection alive. Messages go straight through
        # the paho client in it: aiomqtt's queue, and its waits to write, cost a third of a step.
        inner = client._client
        inner.on_message = self._keep
        inner.disable_logger()
        try:
            async with client:
                await self._subscribe(client)
                inner.on_socket_register_write = inner.on_publish = None  # so it writes at once
                self._paho, self._backlog, self.connected = inner, 0, True
                log.info("connected to %s", access.url)
                listener.on_connect()
                if stream := inner.socket():
                    self._loop.add_reader(stream.fileno(), self._read, inner, stream)
                    self._read(inner, stream)
                    if self.promised_keepalive_s:
                        self._watch(inner, stream)
                await anext(client.messages)  # yields nothing, but raises when the link is lost
        finally:
            self._paho = None
            self._abandon(inner)

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        """Subscribe, and raise if the broker refuses: aiomqtt returns that as a plain answer."""
        answers = await client.subscribe([(topic, 0) for topic in self._subscriptions])
        pairs = zip(self._subscriptions, answers, strict=False)
        if refused := [topic for topic, answer in pairs if getattr(answer, "is_failure", False)]:
            user = self._access.username
            who = f"the user {user!r}" if user else "an anonymous client"
            raise RunError(
                f"the broker at {self._access.url} does not let {who} subscribe to "
                f"{', '.join(refused)}. Allow that in its access rules, or log in as another user"
            )

    def _keep(self, _client: paho.Client, _userdata: object, message: paho.MQTTMessage) -> None:
        # Not dealt with in here: paho holds a lock that it also needs for writing.
        self._inbox.append((message.topic, bytes(message.payload), message.retain))

    def _read(self, client: paho.Client, stream: Any) -> None:
        """Read all messages that are waiting. aiomqtt would take one per turn of the loop."""
        had, self._silent_s = -1, 0.0
        try:
            while client.socket() and (
                had < len(self._inbox) < self.read_at_once
                # `select` does not see what TLS has already decrypted.
                or (isinstance(stream, ssl.SSLSocket) and stream.pending())
            ):
                had = len(self._inbox)
                client.loop_read()
        except Exception:  # paho raises what it meets in a packet that is not MQTT
            _hang_up(client, stream)
        inbox, self._inbox = self._inbox, []
        for message in inbox:
            self._listener.on_message(*message)
        self._on_drained()

    def _watch(self, client: paho.Client, stream: Any) -> None:
        """Hang up on a silent broker. Counting looks, it does not blame that for our own stalls."""
        if client is not self._paho:
            return
        if self._silent_s >= 2 * _KEEPALIVE_S:
            _hang_up(client, stream)
        self._silent_s += _LOOK_EVERY_S
        self._loop.call_later(_LOOK_EVERY_S, self._watch, client, stream)

    def _abandon(self, client: paho.Client) -> None:
        """Close the socket, which aiomqtt leaves open if the broker froze or we stopped early."""
        client.on_socket_open = client.on_socket_register_write = None
        if client.socket():
            client.disconnect()
        if stuck := client.socket():
            self._loop.remove_reader(stuck.fileno())
            stuck.close()
        client.on_socket_close = client.on_socket_unregister_write = None


def _hang_up(client: paho.Client, stream: Any) -> None:
    with contextlib.suppress(OSError):
        stream.shutdown(socket.SHUT_RDWR)  # first, so that the broker sends our will
    client.disconnect()  # or paho would try a bad packet again and again


def _given_up(error: aiomqtt.MqttError, url: str, wait_s: float, was_there: bool) -> RunError:
    if unavailable(error):
        return RunError(
            f"the broker at {url} answers, but after {wait_s:g} s still says that it is "
            "unavailable. See its log"
        )
    if was_there:
        return RunError(f"lost the broker at {url}, and it did not come back within {wait_s:g} s")
    return RunError(
        f"no MQTT broker answered at {url} within {wait_s:g} s ({error}). "
        f"Start one, or pass {option('broker')}"
    )


def _check_watches_sockets(loop: asyncio.AbstractEventLoop) -> None:
    with socket.socket() as unused:
        try:
            loop.add_reader(unused.fileno(), lambda: None)
            loop.remove_reader(unused.fileno())
        except NotImplementedError:
            raise RunError(
                f"MQTT needs an event loop with add_reader, which {type(loop).__name__} lacks, as "
                "Windows' default loop does. In place of asyncio.run(main()), write "
                "asyncio.Runner(loop_factory=asyncio.SelectorEventLoop).run(main())"
            ) from None
