"""TLS 1.2: recognising it, and decrypting it from a key log or the server's RSA key."""

from analyzers.tls.prf import prf

__all__ = ["prf"]
