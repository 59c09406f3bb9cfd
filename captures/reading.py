"""The way in: paths to a Capture."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from captures.errors import InputError
from captures.files import InputFile, load_file, refuse_foreign
from captures.model import NO_TIME, SECOND, Capture, ChunkList, Clock, Link, ReadOptions, Source

INPUT_FORMATS = ("hex", "raw", "pcap", "pcapng")
_PACKET_MAGIC = (
    b"\xd4\xc3\xb2\xa1",
    b"\xa1\xb2\xc3\xd4",
    b"\x4d\x3c\xb2\xa1",
    b"\xa1\xb2\x3c\x4d",
    b"\n\r\r\n",
)
_LINE = re.compile(r"(?:(\S+[ T]\d\d:\d\d:\d\d)(?:\.(\d+))? )?(?:([TR]X) )?((?:[0-9a-fA-F]{2} ?)+)")


def read_capture(paths: Sequence[str | Path], options: ReadOptions = ReadOptions()) -> Capture:  # noqa: B008
    files = [load_file(path, fingerprint=options.fingerprint) for path in paths]
    refuse_foreign(files[0])
    if files[0].content.startswith(_PACKET_MAGIC):
        from captures.packets import read_packets

        capture = read_packets([(file.name, file.content) for file in files], options)
    else:
        capture = _read_log(files[0])
    sources = zip(capture.sources, files, strict=False)
    return replace(capture, sources=tuple(replace(s, size=f.size, sha256=f.sha256) for s, f in sources))


def _read_log(file: InputFile) -> Capture:
    chunks = ChunkList()
    if not file.content.isascii() or b"\0" in file.content:
        chunks.add(file.content, origin=0)
        return Capture((Source(file.name, "raw", "byte"),), (Link("serial", chunks.finish()),))
    streams: dict[str, int] = {}
    clock = Clock()
    for number, line in enumerate(file.content.decode().splitlines(), 1):
        if found := _LINE.fullmatch(line.strip()):
            stamp, fraction, label, data = found.groups("")
            time = NO_TIME
            if stamp:
                seconds = int(datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp())
                time = seconds * SECOND + int(fraction.ljust(9, "0"))
                clock = Clock("host", "end", "calendar", 10 ** (9 - len(fraction)))
            stream = streams.setdefault(label.lower(), len(streams))
            chunks.add(bytes.fromhex(data), origin=number, time=time, stream=stream)
    if not streams:
        raise InputError(f"{file.name} holds no hex bytes; give a sniff log or a pcap")
    link = Link("serial", chunks.finish(), tuple(streams), clock)
    return Capture((Source(file.name, "hex", "line", encoding="utf-8"),), (link,))
