"""Finding the records in one direction of a connection, and finding them again after a hole."""

import re
import struct
from array import array
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from captures.arrays import Flags, Ints, as_bytes, read_uint, shifted
from captures.model import Chunks, Link
from dissectors.tls.grammar import LONGEST_CIPHERTEXT, Content, Message

HEADER = 5
# The header of grammar.RECORD, for the loop that runs once per record.
_read_header = struct.Struct(">BHH").unpack_from
_CONTENTS = range(min(Content), max(Content) + 1)
_VERSIONS = range(0x0300, 0x0305)
_HEADER_START = re.compile(rb"[\x14-\x18](?=\x03[\x00-\x04])")
_CUT_HEADER = re.compile(rb"[\x14-\x18](\x03([\x00-\x04].?)?)?", re.DOTALL)
_HELLO = re.compile(
    rb"\x16\x03[\x00-\x04]..[%c%c]\x00..\x03" % (Message.CLIENT_HELLO, Message.SERVER_HELLO), re.DOTALL
)
# Enough to hold the end of one record and a chain of three more.
_SNIFFED_BYTES = 4 * (HEADER + LONGEST_CIPHERTEXT)
_SMALLEST_ENCRYPTED = 16


@dataclass(frozen=True)
class Records:
    """The whole records of one stream."""

    data: bytes
    start: Ints  # of the fragment, past the header
    end: Ints
    content: Ints
    chunk: Ints  # the row of the link's chunk that completed the record
    after_hole: Flags  # the capture lost bytes since the record before
    after_damage: Flags  # it lost none, but some were not a record
    leftover: int  # bytes after the last record

    def __len__(self) -> int:
        return len(self.start)

    def fragment(self, row: int) -> bytes:
        return self.data[self.start[row] : self.end[row]]

    def version(self, row: int) -> int:
        return int(_read_header(self.data, self.start[row] - HEADER)[1])


def find_records(chunks: Chunks, stream: int, limit: int | None = None) -> Records:
    """`limit` stops the search after that many bytes."""
    first, last = np.searchsorted(chunks.stream, (stream, stream + 1)).tolist()
    base = int(chunks.end[first - 1]) if first else 0
    if limit is not None:
        last = min(last, int(np.searchsorted(chunks.end, base + limit)) + 1)
    edges = np.append(0, chunks.end[first:last] - base)
    data = chunks.data[base : base + edges[-1]][:limit].tobytes()
    holes = edges[:-1][chunks.after_gap[first:last]]

    found = array("q")
    for begin, stop in pairwise([0, *holes.tolist(), len(data)]):
        _walk(data, begin, stop, found)
    header = np.frombuffer(found, np.int64)
    end = header + HEADER + read_uint(as_bytes(data), header + 3, 2)
    after_hole = np.diff(np.searchsorted(holes, header, side="right"), prepend=0) > 0
    return Records(
        data,
        header + HEADER,
        end,
        as_bytes(data)[header],
        first + np.searchsorted(edges[1:], end),
        after_hole,
        (header != shifted(end, 1, 0)) & ~after_hole,
        len(data) - int(end.max(initial=0)),
    )


def _walk(data: bytes, at: int, stop: int, found: "array[int]") -> None:
    # At the stream's start a header is believed; after a hole it must be borne out by the next.
    search_from = at
    if at:
        at = _next_chain(data, at, stop)
    while at < stop:
        end = _record_end(data, at, stop)
        if at < end <= stop:
            found.append(at)
            search_from, at = at + HEADER, end
        else:
            # The last record's length may be what was damaged, so its inside is searched as well.
            last_end, at = at, _next_chain(data, search_from, stop)
            if at < last_end:
                found.pop()


def _record_end(data: bytes, at: int, stop: int) -> int:
    """Where the record at `at` would end; 0 if no header is there."""
    if at + HEADER > stop:
        return 0
    content, version, length = _read_header(data, at)
    is_header = content in _CONTENTS and version in _VERSIONS and length <= LONGEST_CIPHERTEXT
    return at + HEADER + length if is_header else 0


def _next_chain(data: bytes, at: int, stop: int) -> int:
    """The next header that another follows, or whose record ends with the bytes; `stop` if none."""
    for match in _HEADER_START.finditer(data, at, stop):
        end = _record_end(data, match.start(), stop)
        if 0 < end <= stop and (
            end == stop or _record_end(data, end, stop) or _CUT_HEADER.fullmatch(data, end, stop)
        ):
            return match.start()
    return stop


def looks_like_tls(link: Link) -> bool:
    """Whether a TCP link starts with a hello or, caught mid-stream, is a chain of records."""
    data = link.chunks.data
    # A capture may hold a great many short connections, so those are dismissed quickly.
    if link.connection is None or (len(data) < _SNIFFED_BYTES and not _HEADER_START.search(data.tobytes())):
        return False
    return any(
        _is_tls(find_records(link.chunks, stream, _SNIFFED_BYTES)) for stream in range(len(link.streams))
    )


def _is_tls(records: Records) -> bool:
    if _HELLO.match(records.data):
        return True
    length = records.end - records.start
    # Short records prove little: a Modbus TCP header with transaction 1703h reads as one.
    telling = (length >= _SMALLEST_ENCRYPTED) & (as_bytes(records.data)[records.start - 3] > 0)
    if not telling.any() or records.leftover > LONGEST_CIPHERTEXT:
        return False
    covered = int(length.sum()) + HEADER * len(records)
    if covered == len(records.data):
        return True
    # Only the cut ends, and holes, may lie outside the chain.
    return bool(telling.sum() >= 2 and records.after_damage[1:].sum() <= len(records) // 4)
