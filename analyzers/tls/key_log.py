"""NSS key logs, as written through SSLKEYLOGFILE."""

import codecs
import re

_LINE = re.compile(
    r"^[ \t]*(?:CLIENT_RANDOM[ \t]+([0-9a-f]{64})[ \t]+"
    r"|RSA[ \t]+([0-9a-f]{16})[ \t]+"
    r"|RSA[ \t]+Session-ID:((?:[0-9a-f]{2}){1,32})[ \t]+Master-Key:)"
    r"([0-9a-f]{96})(?![0-9a-f])",
    re.IGNORECASE | re.MULTILINE,
)


def parse_key_log(text: bytes) -> dict[bytes, bytes]:
    """Master secrets by client random. Lines of other kinds, TLS 1.3's among them, are passed over.

    `RSA` lines add a master secret by session ID, or a premaster secret by the first 8 bytes of its
    encrypted form.
    """
    is_utf16 = text.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = text.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace").replace("\r", "\n")
    return {bytes.fromhex("".join(names)): bytes.fromhex(secret) for *names, secret in _LINE.findall(lines)}
