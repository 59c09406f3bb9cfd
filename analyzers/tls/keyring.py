"""The master secrets that a handshake may have used, and what to say when there is none."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.hashes import Hash

from analyzers.tls.handshake import Handshake
from analyzers.tls.prf import prf
from analyzers.tls.session import Problem
from analyzers.tls.suites import Suite
from dissectors.tls.grammar import Extension

_SECRET_SIZE = 48


class Refusal(NamedTuple):
    problem: Problem
    explanation: str


class Keyring:
    def __init__(self, key_log: Mapping[bytes, bytes], rsa_keys: Sequence[RSAPrivateKey]) -> None:
        self._key_log = key_log
        self._rsa_keys = list(rsa_keys)
        self._sessions: dict[bytes, bytes] = {}

    def remember(self, handshake: Handshake, master: bytes) -> None:
        self._sessions.update(dict.fromkeys(handshake.session_names, master))

    def knows_session(self, handshake: Handshake) -> bool:
        return any(name in self._sessions for name in handshake.session_names)

    def candidates(self, handshake: Handshake, suite: Suite) -> Iterator[bytes]:
        """Cheapest first. Only a record that opens proves one right."""
        if master := self._key_log.get(handshake.client_hello.random):
            yield master
        for name in handshake.session_names:
            yield from (known[name] for known in (self._sessions, self._key_log) if name in known)
        if suite.exchange == "RSA" and (encrypted := handshake.encrypted_premaster):
            for premaster in self._premasters(encrypted):
                if master := _master_secret(premaster, handshake, suite):
                    yield master

    def _premasters(self, encrypted: bytes) -> Iterator[bytes]:
        if logged := self._key_log.get(encrypted[:8]):
            yield logged
        for key in self._rsa_keys:
            with suppress(ValueError):
                yield key.decrypt(encrypted.rjust((key.key_size + 7) // 8, b"\0"), PKCS1v15())

    def refusal(self, handshake: Handshake, suite: Suite) -> Refusal:
        """Why no candidate opened the connection."""
        line = f"a key log with its line (CLIENT_RANDOM {handshake.client_hello.random[:4].hex()}…)"
        by_rsa = suite.exchange == "RSA"
        if handshake.client_hello.random in self._key_log:
            return Refusal(
                "wrong_secret",
                "the key log's secret for this connection does not decrypt it; "
                "give the key log exactly as the client or server wrote it",
            )
        if self._rsa_keys and "DH" in suite.exchange:
            exchange = "ECDHE" if suite.exchange.startswith("EC") else "DHE"
            return Refusal(
                "rsa_key_against_ecdhe", f"an RSA key cannot decrypt the {exchange} key exchange; give {line}"
            )
        if handshake.resumed:
            return Refusal(
                "no_secret",
                f"the connection resumes a session whose secret is unknown; give {line}, "
                "or the capture and secret of the connection that began the session",
            )
        if not (by_rsa and self._rsa_keys):
            remedy = f"the server's RSA private key or {line}" if by_rsa else line
            return Refusal("no_secret", f"no secret was given for this TLS connection; give {remedy}")
        extended = Extension.EXTENDED_MASTER_SECRET in handshake.agreed
        if not handshake.encrypted_premaster or (extended and not handshake.transcript()):
            return Refusal(
                "no_handshake", f"part of the TLS handshake that an RSA key needs was lost; give {line}"
            )
        return Refusal(
            "wrong_secret",
            f"the RSA key does not decrypt this connection; give the server's own key or {line}",
        )


def _master_secret(premaster: bytes, handshake: Handshake, suite: Suite) -> bytes | None:
    if Extension.EXTENDED_MASTER_SECRET not in handshake.agreed:
        randoms = handshake.client_hello.random + handshake.server_hello.random
        return prf(premaster, b"master secret", randoms, _SECRET_SIZE, suite.prf_hash)
    if (transcript := handshake.transcript()) is None:
        return None
    digest = Hash(suite.prf_hash)
    digest.update(transcript)
    return prf(premaster, b"extended master secret", digest.finalize(), _SECRET_SIZE, suite.prf_hash)
