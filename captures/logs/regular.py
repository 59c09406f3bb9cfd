"""The fast path: lines that differ only in their stamp's digits and their bytes are read as arrays.

It knows no layout. It has the line reader parse one line, and applies that reading to every line with the same
opening. Whatever is left goes to the line reader.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from captures.arrays import Bytes, Flags, Ints, as_bytes, ranges
from captures.logs.freeform import Line
from captures.logs.records import Records, Rows
from captures.logs.stamps import running_digits
from captures.logs.text import Text

_MAX_OPENING = 120
_MIN_LINES = 16  # fewer are quicker one by one
_MAX_MISSES = 8  # fruitless attempts to learn an opening, in one block
_SPACE, _ZERO = ord(" "), ord("0")


@dataclass(frozen=True)
class _Opening:
    """What stands before the bytes of a family of lines."""

    lowest: Bytes  # each character's least value
    spread: Bytes  # and how far above that it may be
    places: Ints  # the stamp's running digits
    worths: Ints
    base: int  # nanoseconds when they are all zero
    label: int
    day: int


class RegularReader:
    def __init__(self, records: Records, parse: Callable[[str], Line | None], *, spaced: bool) -> None:
        """`parse` must read a line's opening in the same way whatever bytes follow it."""
        self._records, self._parse, self._spaced = records, parse, spaced
        self._openings: list[_Opening] = []

    def other_lines(self, text: Text) -> Iterator[tuple[int, str]]:
        """Adds the regular lines to the records, and yields the rest for the caller to add."""
        for first, content in text.blocks():
            block = _Block(content, self._spaced)
            self._claim_lines(block)
            for index in np.flatnonzero(~block.claimed).tolist():
                if line := text.clean(block.raw_line(index)).rstrip():
                    yield first + index, line
            self._records.add_rows(block.rows(first))

    def _claim_lines(self, block: "_Block") -> None:
        self._openings = [opening for opening in self._openings if block.claim(opening) >= _MIN_LINES]
        misses = 0
        while misses < _MAX_MISSES and len(left := np.flatnonzero(~block.claimed)) >= _MIN_LINES:
            opening = self._learn(block.raw_line(int(left[len(left) * misses // _MAX_MISSES])))
            if opening and block.claim(opening) >= _MIN_LINES:
                self._openings.append(opening)
            else:
                misses += 1

    def _learn(self, raw: bytes) -> _Opening | None:
        text = raw.decode("latin-1").rstrip()
        line = self._parse(text) if raw.isascii() and text.replace("\t", " ").isprintable() else None
        if not line or not line.payload or line.broken or line.data_at > _MAX_OPENING or "\\" in text:
            return None
        if text[line.data_at :].lower() != (line.payload.hex(" ") if self._spaced else line.payload.hex()):
            return None
        start, end = line.stamp_span
        digits = [(start + at, worth, most) for at, worth, most in running_digits(text[start:end])]
        # A longer number could turn into an epoch stamp, and a leading zero marks a hex offset.
        loose = [at for start, end in line.loose_spans for at in range(max(start, end - 6), end)]
        lowest = as_bytes(raw[: line.data_at]).copy()
        spread = np.zeros_like(lowest)
        for at, _, most in digits + [(at, 0, 9) for at in loose if text[at].isdigit()]:
            lowest[at], spread[at] = _ZERO, most
        base = (
            line.stamp.nanoseconds - sum(int(text[at]) * worth for at, worth, _ in digits)
            if line.stamp
            else 0
        )
        places, worths, _ = np.array(digits, np.int64).reshape(-1, 3).T
        return _Opening(lowest, spread, places, worths, base, *self._records.codes(line.stamp, line.label))


class _Block:
    """A run of whole lines, and what has been read of each."""

    def __init__(self, content: bytes, spaced: bool) -> None:
        self._content, self._stride = content, 3 if spaced else 2
        ending = b"" if content.endswith(b"\n") else b"\n"
        self._characters = characters = as_bytes(content + ending + bytes(_MAX_OPENING + 2))
        self._line_end = np.flatnonzero(characters == ord("\n"))
        self._start = np.concatenate([[0], self._line_end[:-1] + 1])
        self._end = self._line_end - (characters[self._line_end - 1] == ord("\r"))
        self._end -= characters[self._end - 1] == _SPACE
        self._is_hex = (characters - _ZERO < 10) | ((characters | 0x20) - ord("a") < 6)
        count = len(self._start)
        self.claimed: Flags = np.zeros(count, np.bool_)
        self._data_at = np.zeros(count, np.int64)
        self._label, self._day = np.zeros(count, np.int32), np.zeros(count, np.int32)
        self._nanoseconds = np.zeros(count, np.int64)
        self._regular_from = self._find_regular_tails()

    def raw_line(self, index: int) -> bytes:
        return self._content[self._start[index] : self._line_end[index]]

    def _find_regular_tails(self) -> Ints:
        """For each line, the offset from which the pattern of digits and spaces repeats up to its end."""
        is_hex, end = self._is_hex, self._end
        if self._stride == 2:
            breaks = ~is_hex
        else:
            is_space = self._characters == _SPACE
            breaks = ~(is_hex | is_space)
            breaks[:-3] |= is_hex[:-3] != is_hex[3:]
            # The last byte has no successor to compare with, so it is checked by itself.
            breaks[end - 1], breaks[end - 2] = ~is_hex[end - 1], ~is_hex[end - 2]
            breaks[end - 3] = ~is_space[end - 3]
        positions = np.concatenate([[-1], np.flatnonzero(breaks)])
        return positions[np.searchsorted(positions, end) - 1] + 1

    def claim(self, opening: _Opening) -> int:
        """Reads the unclaimed lines that fit, and returns how many there were."""
        width = len(opening.lowest)
        data_at = self._start + width
        size = self._end - data_at
        whole_bytes = (size >= 2) & ((size - 2) % self._stride == 0)
        lines = np.flatnonzero(~self.claimed & whole_bytes & (self._regular_from <= data_at))
        if width:
            windows = np.lib.stride_tricks.sliding_window_view(self._characters, width)
            above_lowest = windows[self._start[lines]] - opening.lowest
            misfits = np.flatnonzero(above_lowest > opening.spread) // width
            times = above_lowest[:, opening.places].astype(np.int64) @ opening.worths + opening.base
            lines = np.delete(lines, misfits)
            self._nanoseconds[lines] = np.delete(times, misfits)
        self.claimed[lines] = True
        self._data_at[lines], self._label[lines], self._day[lines] = (
            data_at[lines],
            opening.label,
            opening.day,
        )
        return len(lines)

    def rows(self, first_number: int) -> Rows:
        lines = np.flatnonzero(self.claimed)
        # With all else blanked out, one call decodes the whole block.
        blanked = self._characters[: self._line_end[-1]].copy()
        blank_until = np.where(self.claimed, self._data_at, self._line_end)
        blanked[ranges(self._start, blank_until - self._start)] = _SPACE
        length = (self._end[lines] - self._data_at[lines] + 1) // self._stride
        return Rows(
            as_bytes(bytes.fromhex(blanked.tobytes().decode("ascii"))),
            length.astype(np.int32),
            (lines + first_number).astype(np.int32),
            self._label[lines],
            self._day[lines],
            self._nanoseconds[lines],
        )
