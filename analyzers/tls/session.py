"""What opening a TLS connection yields."""

from dataclasses import dataclass, field
from typing import Literal

from captures.model import Link

Problem = Literal[
    "no_secret",
    "wrong_secret",
    "no_handshake",
    "rsa_key_against_ecdhe",
    "unsupported_suite",
    "unsupported_version",
]


@dataclass(frozen=True)
class Alert:
    stream: int  # FROM_CLIENT or FROM_SERVER
    fatal: bool
    name: str  # as in RFC 5246, such as "close_notify"
    time: int
    origin: int
    source: int = 0


@dataclass(frozen=True)
class TlsSession:
    link: Link = field(repr=False)
    plain: Link | None = field(repr=False)  # the application data; None exactly when there is a problem
    version: str | None = None  # as negotiated, such as "TLS 1.2"
    offered_version: str | None = None  # the highest that the client offered
    suite: str | None = None
    resumed: bool = False
    # Of the packet that completed the ServerHello or, if there is none, the ClientHello.
    hello_origin: int | None = None
    hello_time: int | None = None
    application_records: int = 0  # read or not
    problem: Problem | None = None
    explanation: str = ""
    alerts: tuple[Alert, ...] = ()
