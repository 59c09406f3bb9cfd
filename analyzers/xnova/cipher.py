"""The XOR cipher of keys, identities, tickets and work commands (X-NOVA 2 to 5)."""

from dissectors.xnova.grammar import IDENTITY_SIZE, TICKET_SIZE

# The lock sends each new key under this one, which the specification prints.
FIXED_KEY = bytes.fromhex("561e1453507088e3b620fa45bc8924ed")


def crypt(data: bytes, key: bytes) -> bytes:
    return bytes(a ^ b for a, b in zip(data, key, strict=True))


def _spread_ticket(work: bytes) -> bytes:
    """XOR a work command's ticket over the rest of it."""
    ticket = work[IDENTITY_SIZE : IDENTITY_SIZE + TICKET_SIZE]
    return crypt(work, ticket * 2 + bytes(TICKET_SIZE) + ticket)


def seal_work(plaintext: bytes, key: bytes) -> bytes:
    return crypt(_spread_ticket(plaintext), key)


def open_work(payload: bytes, key: bytes) -> bytes:
    return _spread_ticket(crypt(payload, key))
