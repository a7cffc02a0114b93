"""Why a broker did not let us in, in words that name the remedy."""

import asyncio
import contextlib
import socket
import ssl

from aiomqtt.exceptions import MqttConnectError, MqttError

from treeloop.common.process.broker_access import BrokerAccess

# paho turns the CONNACK codes 1 to 5 of MQTT 3.1.1 into these reason codes of MQTT 5.
_OTHER_VERSION, _BAD_IDENTIFIER, _UNAVAILABLE = 132, 133, 136
_REASONS = {
    _OTHER_VERSION: "it does not speak MQTT 3.1.1. Allow that version on its listener",
    _BAD_IDENTIFIER: "it rejects our client id, which is 'treeloop' and 12 hex digits, or our "
    "keep-alive of 5 s. Allow both",
    134: "the user name or password is wrong",
    135: "not authorized: the user name or password is wrong or missing",
}
_FORMAL_FAULTS = range(78, 94)  # OpenSSL's X509_V_ERR codes for the formal rules of RFC 5280
_CONNECT = b"\x10\x14\x00\x04MQTT\x04\x02\x00\x05\x00\x08treeloop"
_CONNACK_OTHER_VERSION = b"\x20\x02\x00\x01"


def _code(error: MqttError) -> int | None:
    """Return the broker's reason code, or None. Other errors have numbers from another table."""
    return getattr(error.rc, "value", None) if isinstance(error, MqttConnectError) else None


def unavailable(error: MqttError) -> bool:
    """Return whether the broker is starting or full, which is the one refusal that may pass."""
    return _code(error) == _UNAVAILABLE


def may_be_the_keepalive(error: MqttError) -> bool:
    """Return whether it is how Mosquitto refuses a keep-alive above its `max_keepalive`."""
    return _code(error) == _BAD_IDENTIFIER


async def lasting_refusal(error: MqttError, access: BrokerAccess) -> str | None:
    """Return the cause of a failed login, or None if trying again may mend it."""
    if (code := _code(error)) is not None:
        return None if unavailable(error) else _REASONS.get(code, f"it refuses us ({error})")
    timed_out = "timed out" in str(error)
    if access.tls or timed_out:
        return await asyncio.to_thread(_knock_again, access, timed_out)
    return None


def _knock_again(access: BrokerAccess, ask_version: bool) -> str | None:
    """Connect by hand to learn the cause: paho reports a TLS alert or CONNACK 1 as a time-out."""
    try:
        with contextlib.ExitStack() as stack:
            line = stack.enter_context(socket.create_connection((access.host, access.port), 2.0))
            if access.tls:
                secure = access.tls.wrap_socket(line, server_hostname=access.host)
                line = stack.enter_context(secure)
                line.settimeout(0.5)
                with contextlib.suppress(TimeoutError):
                    line.recv(1)  # TLS 1.3 refuses a client's certificate only after the handshake
            if ask_version:
                line.sendall(_CONNECT)
                if stack.enter_context(line.makefile("rb")).read(4) == _CONNACK_OTHER_VERSION:
                    return _REASONS[_OTHER_VERSION]
    except ssl.SSLCertVerificationError as error:
        strict = access.tls is not None and ssl.VERIFY_X509_STRICT in access.tls.verify_flags
        return _distrust(error, strict)
    except ssl.SSLError as error:
        if "ALERT" in (error.reason or ""):
            return (
                f"it refused our client certificate, or wants one ({error.reason}). "
                "See TREELOOP_MQTT_CERT_FILE"
            )
    except OSError:
        pass
    return None


def _distrust(error: ssl.SSLCertVerificationError, strict: bool) -> str:
    if not (strict and error.verify_code in _FORMAL_FAULTS):
        return f"its certificate is not trusted ({error.verify_message}). See TREELOOP_MQTT_CA_FILE"
    return (
        "its certificate or its authority's fails the strict check that Python makes from 3.13 on "
        f"({error.verify_message}). Issue it again with the same key and subject, so that the rest "
        "stay valid. The broker's needs an authority key identifier. An authority needs a critical "
        "CA:TRUE, and `openssl req -addext keyUsage=critical,keyCertSign,cRLSign`. Or set "
        "TREELOOP_MQTT_STRICT=0, which still verifies the signatures, the dates and the host name"
    )
