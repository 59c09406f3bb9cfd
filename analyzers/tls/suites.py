"""Cipher suites by their IANA numbers. A suite's name says all that decryption needs."""

import re
from dataclasses import dataclass
from itertools import product

from cryptography.hazmat.primitives.hashes import SHA1, SHA256, SHA384, HashAlgorithm

_CBC_SHA = ("AES_128_CBC_SHA", "AES_256_CBC_SHA")
_CBC_SHA2 = ("AES_128_CBC_SHA256", "AES_256_CBC_SHA384")
_GCM = ("AES_128_GCM_SHA256", "AES_256_GCM_SHA384")
_CCM = ("AES_128_CCM", "AES_256_CCM")
_CCM_8 = ("AES_128_CCM_8", "AES_256_CCM_8")
_OLD = ("RC4_128_SHA", "3DES_EDE_CBC_SHA", *_CBC_SHA)
_CHACHA = ("CHACHA20_POLY1305_SHA256",)
_CURVES = ("ECDHE_ECDSA", "ECDH_ECDSA", "ECDHE_RSA", "ECDH_RSA")
_PRE_SHARED = ("PSK", "DHE_PSK", "RSA_PSK")

# The registry numbers suites in runs: the first number, then each key exchange with each cipher.
_RUNS: list[tuple[int, tuple[str, ...], tuple[str, ...]]] = [
    (0x0001, ("RSA",), ("NULL_MD5", "NULL_SHA")),
    (0x0004, ("RSA",), ("RC4_128_MD5", "RC4_128_SHA")),
    (0x000A, ("RSA",), ("3DES_EDE_CBC_SHA",)),
    (0x0016, ("DHE_RSA",), ("3DES_EDE_CBC_SHA",)),
    (0x002F, ("RSA", "DH_DSS", "DH_RSA", "DHE_DSS", "DHE_RSA", "DH_anon"), ("AES_128_CBC_SHA",)),
    (0x0035, ("RSA", "DH_DSS", "DH_RSA", "DHE_DSS", "DHE_RSA", "DH_anon"), ("AES_256_CBC_SHA",)),
    (0x003B, ("RSA",), ("NULL_SHA256", "AES_128_CBC_SHA256", "AES_256_CBC_SHA256")),
    (0x003E, ("DH_DSS", "DH_RSA", "DHE_DSS"), ("AES_128_CBC_SHA256",)),
    (0x0041, ("RSA",), ("CAMELLIA_128_CBC_SHA",)),
    (0x0067, ("DHE_RSA",), ("AES_128_CBC_SHA256",)),
    (0x0068, ("DH_DSS", "DH_RSA", "DHE_DSS", "DHE_RSA"), ("AES_256_CBC_SHA256",)),
    (0x0084, ("RSA",), ("CAMELLIA_256_CBC_SHA",)),
    (0x008A, _PRE_SHARED, _OLD),
    (0x009C, ("RSA", "DHE_RSA", "DH_RSA", "DHE_DSS", "DH_DSS", "DH_anon", *_PRE_SHARED), _GCM),
    (0x00AE, _PRE_SHARED, (*_CBC_SHA2, "NULL_SHA256", "NULL_SHA384")),
    (0xC001, ("ECDH_ECDSA", "ECDHE_ECDSA", "ECDH_RSA", "ECDHE_RSA", "ECDH_anon"), ("NULL_SHA", *_OLD)),
    (0xC023, _CURVES, _CBC_SHA2),
    (0xC02B, _CURVES, _GCM),
    (0xC033, ("ECDHE_PSK",), (*_OLD, *_CBC_SHA2)),
    (0xC09C, ("RSA", "DHE_RSA"), _CCM),
    (0xC0A0, ("RSA", "DHE_RSA"), _CCM_8),
    (0xC0A4, ("PSK", "DHE_PSK"), _CCM),
    (0xC0A8, ("PSK", "PSK_DHE"), _CCM_8),
    (0xC0AC, ("ECDHE_ECDSA",), (*_CCM, *_CCM_8)),
    (0xCCA8, ("ECDHE_RSA", "ECDHE_ECDSA", "DHE_RSA", "PSK", "ECDHE_PSK", "DHE_PSK", "RSA_PSK"), _CHACHA),
]

NAMES = {
    number: f"TLS_{exchange}_WITH_{cipher}"
    for first, exchanges, ciphers in _RUNS
    for number, (exchange, cipher) in enumerate(product(exchanges, ciphers), first)
} | {
    number: f"TLS_{cipher}"
    for number, cipher in enumerate((*_GCM, *_CHACHA, "AES_128_CCM_SHA256", "AES_128_CCM_8_SHA256"), 0x1301)
}

_SUPPORTED = re.compile(
    r"TLS_(?P<exchange>.+)_WITH_(?:AES_(?P<bits>\d+)_|CHACHA20_)"
    r"(?P<mode>GCM|CBC|CCM_8|CCM|POLY1305)(?:_(?P<hash>SHA\d*))?"
)
_HASHES: dict[str | None, HashAlgorithm] = {"SHA": SHA1(), "SHA256": SHA256(), "SHA384": SHA384()}


@dataclass(frozen=True)
class Suite:
    exchange: str
    mode: str
    key_size: int
    mac: HashAlgorithm | None
    prf_hash: HashAlgorithm


def suite_name(number: int) -> str:
    return NAMES.get(number, f"suite {number:04X}h")


def supported_suite(number: int) -> Suite | None:
    if not (parts := _SUPPORTED.fullmatch(suite_name(number))):
        return None
    return Suite(
        parts["exchange"],
        parts["mode"],
        int(parts["bits"] or 256) // 8,
        _HASHES[parts["hash"]] if parts["mode"] == "CBC" else None,
        SHA384() if parts["hash"] == "SHA384" else SHA256(),
    )
