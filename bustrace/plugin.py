"""What another package needs to add a protocol. docs/add-a-protocol.md shows how."""

from analyzers.audit import Audit
from analyzers.damage import check_checksums
from analyzers.protocol import Protocol
from analyzers.rules import Rule
from analyzers.timing import check_intervals, require_time
from dissectors.base import Dissection, Dissector, MessageType
from dissectors.checksums import crc16, crc16_spans, xor, xor_spans
from dissectors.fields import Checksum, Field, header_columns, parse_tree, read_header
from dissectors.frames import Frames
from dissectors.framing import Envelope

__all__ = [
    "Audit",
    "Checksum",
    "Dissection",
    "Dissector",
    "Envelope",
    "Field",
    "Frames",
    "MessageType",
    "Protocol",
    "Rule",
    "check_checksums",
    "check_intervals",
    "crc16",
    "crc16_spans",
    "header_columns",
    "parse_tree",
    "read_header",
    "require_time",
    "xor",
    "xor_spans",
]
