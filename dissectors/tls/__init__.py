"""TLS records and the handshake messages that decryption needs (RFC 5246)."""
