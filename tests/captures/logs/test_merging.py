from itertools import permutations

import pytest

from captures.errors import InputError
from captures.model import SECOND


def log(*seconds, label="", clock="2025-03-14 10:15:{:02}"):
    return "".join(f"{clock.format(second)} {label} {second:02} AA BB\n" for second in seconds)


def firsts(result):
    return [(stream, data[:2]) for stream, data in result.traffic]


def test_a_file_per_direction_gives_a_stream_per_file(read):
    result = read({"meter.log": log(2, 4), "tx.log": log(1, 3)})
    assert firsts(result) == [("tx", "01"), ("meter", "02"), ("tx", "03"), ("meter", "04")]
    assert [(record.source, record.line) for record in result.records] == [(1, 1), (0, 1), (1, 2), (0, 2)]


def test_labels_that_differ_are_kept(read):
    result = read({"a.log": log(1, 3, label="TX"), "b.log": log(2, label="RX")})
    assert firsts(result) == [("tx", "01"), ("rx", "02"), ("tx", "03")]


def test_rotated_logs_continue_one_stream_in_any_order(read):
    for files in permutations({"bus.log.2": log(1, 2), "bus.log.1": log(2, 3), "bus.log": log(5)}.items()):
        result = read(dict(files))
        assert (firsts(result), result.problems) == ([("", f"0{n}") for n in (1, 2, 2, 3, 5)], [])


def test_rotated_logs_of_two_directions(read):
    result = read({"rx.1": log(2, 4), "rx.2": log(5, 8), "tx.1": log(1, 3), "tx.2": log(6, 7)})
    assert [stream for stream, _ in result.traffic] == ["tx", "rx", "tx", "rx", "rx", "tx", "tx", "rx"]


def test_logs_rotated_at_midnight_without_dates(read):
    result = read({"a.log": log(1, clock="00:00:{:02}"), "b.log": log(58, 59, clock="23:59:{:02}")})
    assert [time // SECOND for time in result.times] == [86398, 86399, 86401]


def test_one_files_dates_settle_anothers(read):
    first, second = read(
        {"a": log(59, clock="03/12/2025 23:59:{:02}"), "b": log(1, clock="03/13/2025 00:00:{:02}")}
    ).times
    assert second - first == 2 * SECOND


def test_untimed_files_are_joined_as_given(read):
    result = read({"b.bin": b"\1\2", "a.bin": b"\3"})
    assert (result.traffic, "order given" in result.notes) == ([("", "0102"), ("", "03")], True)


def test_an_anomaly_knows_its_file(read):
    result = read({"a.log": log(1), "b.log": log(3, 2)})
    assert [(found.kind, found.source, found.origin) for found in result.anomalies] == [("clock", 1, 2)]


@pytest.mark.parametrize("other", ["01 AA BB\n", "1.500 01 AA BB\n", b"\xd4\xc3\xb2\xa1" + bytes(20)])
def test_files_without_a_common_clock_are_refused(read, other):
    with pytest.raises(InputError, match="cannot be merged"):
        read({"a.log": log(1), "b.log": other})
