"""Where the broker is and how to get in. Secrets come from the environment or from files."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from treeloop.common.errors import InputError, blaming, option
from treeloop.common.files.text import excerpt, read_text


@dataclass(frozen=True)
class BrokerAccess:
    host: str
    port: int
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @property
    def url(self) -> str:
        """Safe to log."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_broker(url: str, environment: Mapping[str, str] = os.environ) -> BrokerAccess:
    """Return the broker's address from its URL, with the login and TLS from the environment."""
    form = f"{option('broker')}: write mqtt://HOST:PORT or mqtts://HOST:PORT"
    # On the text as typed: a URL parser stops at a '#', '?' or '/' inside the password.
    if ":" in re.sub(r"^\s*\w+://", "", url).rpartition("@")[0]:
        raise InputError(
            f"{option('broker')}: other users can read a command line. Put the password in "
            "TREELOOP_MQTT_PASSWORD, or in a file named by TREELOOP_MQTT_PASSWORD_FILE"
        )
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        host, port = parts.hostname, parts.port
        (host or "").encode("idna")
    except ValueError:
        raise InputError(form) from None
    surplus = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0 or surplus:
        raise InputError(form)
    settings = {
        name: environment.get(f"TREELOOP_MQTT_{name}") or None
        for name in ("USERNAME", "PASSWORD", "PASSWORD_FILE", "CA_FILE", "CERT_FILE", "KEY_FILE")
    }
    username = unquote(parts.username or "") or settings["USERNAME"]
    password = settings["PASSWORD"]
    if file := settings["PASSWORD_FILE"]:
        with blaming("TREELOOP_MQTT_PASSWORD_FILE"):
            password = read_text(Path(file), 2**20).rstrip("\n")
    if password and not username:
        raise InputError("TREELOOP_MQTT_USERNAME: missing. A password needs a user name")
    secure = parts.scheme == "mqtts"
    tls = _tls(settings["CA_FILE"], settings["CERT_FILE"], settings["KEY_FILE"]) if secure else None
    if tls and (strict := environment.get("TREELOOP_MQTT_STRICT")):
        _set_strictness(tls, strict)
    return BrokerAccess(host, port or (8883 if secure else 1883), username, password, tls)


def _tls(authority: str | None, certificate: str | None, key: str | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"TREELOOP_MQTT_CA_FILE: cannot load {authority}: {error}") from None
    if certificate:
        try:
            # Always a password, even an empty one: without, OpenSSL would prompt for it.
            secret = os.environ.get("TREELOOP_MQTT_KEY_PASSWORD", "")
            context.load_cert_chain(certificate, key, lambda: secret)
        except OSError as error:
            raise InputError(
                f"TREELOOP_MQTT_CERT_FILE: cannot load the certificate or its key: {error}"
            ) from None
    return context


def _set_strictness(context: ssl.SSLContext, strict: str) -> None:
    """Turn the formal rules of RFC 5280 on or off. Signatures, dates and the name always count."""
    if strict not in ("0", "1"):
        raise InputError(f"TREELOOP_MQTT_STRICT: must be 0 or 1, got {excerpt(strict)}")
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if strict == "1":
        context.verify_flags |= ssl.VERIFY_X509_STRICT


def topic_prefix(loop: str) -> str:
    """Return the start of a loop's topics. Its name must be one level, and never a wildcard."""
    if not re.fullmatch(r"[\w.-]{1,64}", loop):
        raise InputError(
            f"{option('loop')}: {excerpt(loop)} must be 1 to 64 letters, digits, '_', '.' or '-'"
        )
    return f"treeloop/{loop}/"
