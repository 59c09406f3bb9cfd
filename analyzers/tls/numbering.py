"""Finding a record's sequence number, which is not on the wire, after records were lost."""

from collections.abc import Iterator

from analyzers.tls.ciphers import RecordCipher

# Records that may be lost in one hole, where nothing but trying tells how many.
WIDEST_SEARCH = 1 << 16
_NARROWEST_SEARCH = 16


class Effort:
    """Rations the searching for a whole capture, so that ruined records cannot make it quadratic."""

    def __init__(self, records: int) -> None:
        self._trials = 4 * WIDEST_SEARCH + 8 * records

    def numbers(self, first: int, reach: int, fragment_size: int) -> Iterator[int]:
        cost = 1 + fragment_size // 1024
        yield from range(first, first + _NARROWEST_SEARCH)
        for number in range(first + _NARROWEST_SEARCH, first + _NARROWEST_SEARCH + reach):
            if self._trials < cost:
                return
            self._trials -= cost
            yield number


def search(
    cipher: RecordCipher,
    content: int,
    fragment: bytes,
    expected: int,
    reach: int,
    previous: bytes,
    effort: Effort,
) -> tuple[int, bytes] | None:
    """The number and plaintext of a record that comes up to `reach` records after the expected one.

    `previous` is the fragment that was numbered `expected` - 1.
    """
    # AES-GCM senders count their nonces up, from 0 or from a random start.
    nonce = int.from_bytes(fragment[:8])
    hints = (nonce, (expected - 1 + nonce - int.from_bytes(previous[:8])) % (1 << 64))
    for numbers in (
        [hint for hint in hints if expected <= hint < 1 << 48],
        effort.numbers(expected, reach, len(fragment)),
    ):
        for number in numbers:
            if (plain := cipher.open(number, content, fragment)) is not None:
                return number, plain
    return None
