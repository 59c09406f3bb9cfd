from typing import NamedTuple

import pytest

from captures.model import NO_TIME, ReadOptions
from captures.reading import read_capture


class Record(NamedTuple):
    order: int
    stream: str
    hex: str
    time: int | None
    line: int
    after_gap: bool
    link: str
    source: int


class Result:
    """A capture as plain lists, in order of arrival."""

    def __init__(self, capture):
        self.capture = capture
        self.link, self.source = capture.links[0], next(iter(capture.sources), None)
        self.clock = self.link.clock
        self.records = sorted(record for link in capture.links for record in _records(link))
        self.anomalies = [*capture.anomalies, *(found for link in capture.links for found in link.anomalies)]
        self.traffic = [(record.stream, record.hex) for record in self.records]
        self.hex = [record.hex for record in self.records]
        self.times = [record.time for record in self.records]
        self.problems = [(found.kind, found.origin) for found in self.anomalies if found.kind != "note"]
        self.notes = " ".join(found.summary for found in self.anomalies if found.kind == "note")


def _records(link):
    chunks = link.chunks
    for row, (start, end) in enumerate(zip(chunks.start, chunks.end, strict=True)):
        yield Record(
            order=int(chunks.order[row]),
            stream=link.streams[chunks.stream[row]],
            hex=chunks.data[start:end].tobytes().hex(),
            time=None if chunks.time[row] == NO_TIME else int(chunks.time[row]),
            line=int(chunks.origin[row]),
            after_gap=bool(chunks.after_gap[row]),
            link=link.name,
            source=int(chunks.source[row]),
        )


@pytest.fixture
def flatten():
    return Result


@pytest.fixture
def read(tmp_path):
    """Reads one file's content, or a mapping of file names to contents."""

    def read(content, **options):
        files = content if isinstance(content, dict) else {"sniff.log": content}
        for name, data in files.items():
            (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return Result(read_capture([tmp_path / name for name in files], ReadOptions(**options)))

    return read
