"""Reading the records of one side, a handshake's worth of keys at a time."""

from array import array
from collections.abc import Iterator

import numpy as np

from analyzers.tls.ciphers import RecordCipher
from analyzers.tls.handshake import Fragment
from analyzers.tls.numbering import WIDEST_SEARCH, Effort, search
from captures.arrays import blocks, shifted
from dissectors.tls.grammar import Content
from dissectors.tls.records import HEADER, Records

# A right secret opens one of the first few records, even if some are damaged.
_TRIAL_RECORDS = 4
_SMALLEST_RECORD = HEADER + 16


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
        # How many records may be missing just before each.
        skipped = records.start - HEADER - shifted(records.end, 1, 0)
        self._reach = np.where(records.after_hole, WIDEST_SEARCH, -(-skipped // _SMALLEST_RECORD)).astype(
            np.int32
        )

    @property
    def unread(self) -> int:
        return len(self.records) - self.next_row

    def read_clear(self) -> list[Fragment]:
        """Read up to where encryption starts, and return the handshake records."""
        records, fragments = self.records, []
        for row in range(len(records)):
            content, fragment = int(records.content[row]), records.fragment(row)
            if content == Content.APPLICATION_DATA or (content == Content.ALERT and len(fragment) != 2):
                # The ChangeCipherSpec was lost, and maybe more with it.
                self._reach[row] = self._reach[: row + 1].max() + 1
                break
            self.next_row = row + 1
            if content == Content.CHANGE_CIPHER_SPEC:
                break
            if content == Content.ALERT:
                self.alerts.append((row, fragment))
            elif content == Content.HANDSHAKE:
                fragments.append(Fragment(fragment, int(records.chunk[row]), bool(self._reach[row])))
        return fragments

    def opens_with(self, cipher: RecordCipher, *, searching: bool) -> bool:
        """Whether the coming records are under this cipher. Without `searching`, none may have been lost."""
        rows = range(self.next_row, min(self.next_row + _TRIAL_RECORDS, len(self.records)))
        trials = [(int(self.records.content[row]), self.records.fragment(row)) for row in rows]
        if not searching:
            return any(cipher.open(number, *trial) is not None for number, trial in enumerate(trials))
        reaches = np.maximum.accumulate(self._reach[rows.start : rows.stop]).tolist()
        return any(
            reach and search(cipher, *trial, 0, reach, b"", self._effort)
            for trial, reach in zip(trials, reaches, strict=True)
        )

    def read_encrypted(self, cipher: RecordCipher) -> list[Fragment]:
        """Read up to the next change of keys, and return the handshake records that lead to it."""
        records, fragments = self.records, []
        data, application_data = records.data, int(Content.APPLICATION_DATA)
        expected, previous, failures, reach = 0, b"", 0, 0
        for row, content, start, end, missing in self._coming():
            fragment, number = data[start:end], expected + failures
            plain = cipher.open(number, content, fragment)
            reach += missing
            if plain is None and reach:
                number, plain = search(
                    cipher, content, fragment, expected, reach + failures, previous, self._effort
                ) or (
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
                self.next_row = row + 1
                return fragments
            expected, previous, failures, reach = number + 1, fragment, 0, 0
        self.next_row = len(records)
        return fragments

    def _coming(self) -> Iterator[tuple[int, int, int, int, int]]:
        records, first = self.records, self.next_row
        # Small blocks, as a renegotiation abandons the rest of one.
        for block in blocks(self.unread, 1024):
            rows = np.arange(first + block.start, first + block.stop)
            columns = (records.content, records.start, records.end, self._reach)
            yield from zip(rows.tolist(), *(column[rows].tolist() for column in columns), strict=True)
