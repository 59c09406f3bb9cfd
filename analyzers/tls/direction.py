"""Reading the records of one side, a handshake's worth of keys at a time."""

from array import array
from collections.abc import Iterator

import numpy as np

from analyzers.tls.ciphers import RecordCipher
from analyzers.tls.handshake import Fragment
from analyzers.tls.numbering import Effort, search
from captures.arrays import blocks
from dissectors.tls.grammar import Content
from dissectors.tls.records import Records

# A right secret opens one of the first few records, even if some are damaged.
_TRIAL_RECORDS = 4


class Direction:
    def __init__(self, records: Records, effort: Effort) -> None:
        self.records = records
        self.plain = bytearray()
        self.rows = array("q")  # the application data records that opened
        self.ends = array("q")  # where each ends in `plain`
        self.losses: list[int] = []  # indices into `rows` that follow lost or unreadable records
        self.failed: list[int] = []  # records that are not authentic
        self.alerts: list[tuple[int, bytes]] = []
        self.next_row = 0
        self._effort = effort
        self._interrupted = records.after_hole | records.after_damage
        self._in_step = True  # whether the next record is known to be the first under new keys

    @property
    def unread(self) -> int:
        return len(self.records) - self.next_row

    def read_clear(self) -> list[Fragment]:
        """Read up to where encryption starts, and return the handshake records."""
        records, fragments = self.records, []
        for row in range(len(records)):
            content, fragment = records.content[row], records.fragment(row)
            if content == Content.APPLICATION_DATA or (content == Content.ALERT and len(fragment) != 2):
                self._in_step = False  # the ChangeCipherSpec was lost
                break
            self.next_row = row + 1
            if content == Content.CHANGE_CIPHER_SPEC:
                break
            if content == Content.ALERT:
                self.alerts.append((row, fragment))
            elif content == Content.HANDSHAKE:
                fragments.append(Fragment(fragment, int(records.chunk[row]), bool(self._interrupted[row])))
        return fragments

    def opens_with(self, cipher: RecordCipher, *, searching: bool) -> bool:
        """Whether the coming records are under this cipher. Without `searching`, none may have been lost."""
        rows = range(self.next_row, min(self.next_row + _TRIAL_RECORDS, len(self.records)))
        trials = [(int(self.records.content[row]), self.records.fragment(row)) for row in rows]
        if not searching:
            return any(cipher.open(number, *trial) is not None for number, trial in enumerate(trials))
        if self._in_step and not self._interrupted[rows.start : rows.stop].any():
            return False
        return any(search(cipher, *trial, 0, b"", self._effort) for trial in trials)

    def read_encrypted(self, cipher: RecordCipher) -> list[Fragment]:
        """Read up to the next change of keys, and return the handshake records that lead to it."""
        records, fragments = self.records, []
        data, application_data = records.data, int(Content.APPLICATION_DATA)
        expected, previous, failures, adrift = 0, b"", 0, not self._in_step
        for row, content, start, end, interrupted in self._coming():
            fragment, number = data[start:end], expected + failures
            plain = cipher.open(number, content, fragment)
            adrift |= interrupted
            if plain is None and adrift:
                number, plain = search(cipher, content, fragment, expected, previous, self._effort) or (
                    0,
                    None,
                )
            if plain is None:
                self.failed.append(row)
                failures += 1
                continue
            # Record 0 is the Finished, whose loss costs no application data.
            if number > expected and number > 1:
                self.losses.append(len(self.rows))
            if content == application_data:
                self.plain += plain
                self.rows.append(row)
                self.ends.append(len(self.plain))
            elif content == Content.HANDSHAKE:
                fragments.append(Fragment(plain, int(records.chunk[row]), number > expected))
            elif content == Content.ALERT:
                self.alerts.append((row, plain))
            elif content == Content.CHANGE_CIPHER_SPEC:
                self.next_row, self._in_step = row + 1, True
                return fragments
            expected, previous, failures, adrift = number + 1, fragment, 0, False
        self.next_row = len(records)
        return fragments

    def _coming(self) -> Iterator[tuple[int, int, int, int, bool]]:
        records, first = self.records, self.next_row
        # Small blocks, as a renegotiation abandons the rest of one.
        for block in blocks(self.unread, 1024):
            rows = np.arange(first + block.start, first + block.stop)
            columns = (records.content, records.start, records.end, self._interrupted)
            yield from zip(rows.tolist(), *(column[rows].tolist() for column in columns), strict=True)
