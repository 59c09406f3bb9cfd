import struct

import pytest

from captures.errors import InputError
from captures.model import NO_TIME, SECOND, Clock
from captures.packets import is_packet_capture
from tests.captures.packets.wire import EPOCH, Pcapng, kinds, pcap, read, stream, streams, tshark


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("nanoseconds", "resolution"), [(False, 1000), (True, 1)])
def test_pcap_in_each_byte_order_and_resolution(order, nanoseconds, resolution):
    times = [EPOCH + 123_456_789, EPOCH + 2 * SECOND]
    content = pcap(list(zip(times, [b"ab", b"cde"], strict=True)), 162, order, nanoseconds)
    capture = read(content)
    (link,) = capture.links
    assert is_packet_capture(content[:16])
    assert (capture.sources[0].layout, capture.sources[0].unit) == ("pcap", "packet")
    assert stream(link) == b"abcde"
    assert link.chunks.time.tolist() == [time - time % resolution for time in times]
    assert link.chunks.origin.tolist() == [1, 2]
    assert link.clock == Clock("host", "end", "calendar", resolution)


def test_text_that_starts_like_pcapng_is_not_a_capture():
    assert not is_packet_capture(b"\n\r\r\n07 03 00 10 00 01")


def test_a_payload_that_imitates_records_is_only_a_payload():
    inner = pcap([b"x", b"y"], 147)[24:]
    assert stream(read(pcap([b"a", inner, b"b"], 147)).links[0]) == b"a" + inner + b"b"
    inner = Pcapng().packet(b"x", 1).packet(b"y", 2).content[28:]
    content = Pcapng().interface().packet(b"a", 1).packet(inner, 2).packet(b"b", 3).content
    assert stream(read(content).links[0]) == b"a" + inner + b"b"


@pytest.mark.parametrize(
    ("content", "header", "second_packet"),
    [
        (pcap([b"abcd", b"efgh"], 147), 24, 44),
        (Pcapng().interface().packet(b"abcd", 1).packet(b"efgh", 2).content, 48, 84),
    ],
    ids=["pcap", "pcapng"],
)
def test_a_file_cut_anywhere_gives_what_came_before(content, header, second_packet):
    for size in range(header + 1, len(content)):
        capture = read(content[:size])
        expected = b"".join(content[content.index(part) : size][:4] for part in (b"abcd", b"efgh"))
        assert b"".join(map(stream, capture.links)) == expected
        assert [anomaly.kind for anomaly in capture.anomalies] == ["truncated"] * (size != second_packet)


@pytest.mark.parametrize(
    "tail",
    [
        struct.pack("<4I", 1, 0, 0xFFFFFFF0, 0xFFFFFFF0) + b"rest",
        struct.pack("<4I", 1, 0, 9, 2) + b"ab" + pcap([b"swallowed header"], 147)[24:],
        bytes(4096),
    ],
    ids=["4 GB", "wrong length", "zeros"],
)
def test_damage_ends_the_reading_and_adds_no_bytes(tail):
    capture = read(pcap([b"good"], 147) + tail)
    assert stream(capture.links[0]) == b"good"
    assert kinds(capture) == [("truncated", 1)]
    assert "damaged at byte 44" in capture.anomalies[0].summary


@pytest.mark.parametrize(("field", "value"), [(4, 0xFFFFFFF0), (4, 0), (8, 3), (20, 400), (32, 40)], ids=str)
def test_a_damaged_pcapng_block_ends_the_reading(field, value):
    file = Pcapng().interface().packet(b"good", 1)
    at = len(file.content) + field
    content = file.packet(b"bad!", 2).packet(b"late", 3).content
    capture = read(content[:at] + struct.pack("<I", value) + content[at + 4 :])
    assert (stream(capture.links[0]), kinds(capture)) == (b"good", [("truncated", 1)])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (pcap([])[:10], "ends inside its pcap header"),
        (Pcapng().content[:20], "ends inside its header"),
        (b"version https://git-lfs", "neither pcap nor pcapng"),
        (pcap([b"x"], 4242), "link type 4242"),
        (pcap([b"x"], 220), "USB"),
        (Pcapng().interface(options=[(1, b'bustrace {"version":2}')]).content, "upgrade"),
        (Pcapng().interface(options=[(1, b'bustrace {"version":1}')]).content, "damaged"),
    ],
)
def test_unusable_files_are_refused(content, complaint):
    with pytest.raises(InputError, match=complaint):
        read(content)


def test_snap_length_cuts_are_gaps():
    (link,) = read(pcap([b"abcdef", b"gh"], 147, snap=4)).links
    assert (stream(link), kinds(link)) == (b"abcd|gh", [("gap", 2)])


def test_a_flood_of_anomalies_is_counted():
    (link,) = read(pcap([b"abc"] * 1500, 147, snap=2)).links
    assert len(link.anomalies) == 1001
    assert "499 more" in link.anomalies[-1].summary


def test_time_stepping_back_is_reported():
    (link,) = read(pcap([(EPOCH + 5 * SECOND, b"a"), (EPOCH + SECOND // 2, b"b")], 147)).links
    assert kinds(link) == [("clock", 2)]
    assert link.anomalies[0].summary == "time steps back by 4.5 s"


def test_stamps_that_are_all_zero_or_whole_seconds():
    (link,) = read(pcap([(0, b"a"), (0, b"b")], 147)).links
    assert (link.clock.kind, link.chunks.time.tolist()) == ("none", [NO_TIME] * 2)
    (link,) = read(pcap([(EPOCH + n // 3 * SECOND, b"a") for n in range(12)], 147)).links
    assert link.clock.resolution == SECOND


def test_each_section_has_its_own_byte_order_and_clocks(tmp_path):
    file = Pcapng().interface(options=[(2, b"bus"), (9, b"\x03")]).packet(b"a", 1_700_000_000_250)
    file.section(">").interface(148, [(9, b"\x8a")]).interface(options=[(2, b"bus"), (9, b"\x09")])
    file.packet(b"x", 1_700_000_001 * 1024 + 512).block(0x8000_0001, b"private").packet(
        b"b", EPOCH + 2 * SECOND + 7, 1
    )
    bus, other = read(file.content).links
    assert (bus.name, stream(bus), bus.clock.resolution, stream(other)) == ("bus", b"ab", 1_000_000, b"x")
    times = sorted([*bus.chunks.time.tolist(), *other.chunks.time.tolist()])
    assert times == [
        int(row[0].replace(".", "")) for row in tshark(file.content, tmp_path, ["frame.time_epoch"])
    ]


def test_timestamp_offset():
    file = Pcapng(">").interface(options=[(14, struct.pack(">q", 1_700_000_000))]).packet(b"a", 5)
    assert read(file.content).links[0].chunks.time.tolist() == [EPOCH + 5000]


@pytest.mark.parametrize("order", "<>")
def test_direction_flags_make_streams_and_drops_mark_both(order):
    file = Pcapng(order).interface()
    inbound, outbound = (2, file.pack("I", 1)), (2, file.pack("I", 2))
    file.packet(b"ask", 1, options=[(1, b"a comment"), outbound]).packet(b"reply", 2, options=[inbound])
    file.packet(b"again", 3, options=[outbound, (4, file.pack("Q", 2))]).packet(b"ok", 4, options=[inbound])
    (link,) = read(file.content).links
    assert dict(zip(link.streams, streams(link), strict=True)) == {"tx": b"ask|again", "rx": b"reply|ok"}
    assert (link.chunks.order.tolist(), kinds(link)) == ([0, 2, 1, 3], [("gap", 3)])


def test_simple_and_obsolete_packet_blocks_and_secrets():
    file = Pcapng()
    file.block(10, file.pack("II", 0x544C534B, 5) + b"line1").interface()
    file.block(2, file.pack("HH4I", 0, 0, 0, 9, 3, 3) + b"old").block(3, file.pack("I", 6) + b"simple")
    capture = read(file.content)
    assert (stream(capture.links[0]), capture.key_log) == (b"oldsimple", b"line1\n")
    assert capture.links[0].chunks.time.tolist() == [9000, 9000]


def test_unnamed_interfaces_stay_apart_and_are_merged_by_time():
    file = Pcapng().interface().interface().interface(4242)
    first, second = (
        capture := read(file.packet(b"a", 20).packet(b"b", 10, 1).packet(b"?", 30, 2).content)
    ).links
    assert (first.chunks.order[0], second.chunks.order[0], capture.skipped_packets) == (1, 0, 1)
    assert kinds(capture) == [("note", None)]


def test_rotated_serial_files_are_one_link_in_any_order():
    (link,) = read(pcap([(EPOCH + SECOND, b"later")], 147), pcap([b"first"], 147)).links
    assert (stream(link), link.chunks.source.tolist(), link.anomalies) == (b"firstlater", [1, 0], ())


def test_rtac_events():
    events = [(0, b""), (1, b"ask"), (3, b""), (2, b"re"), (8, b""), (5, b""), (2, b"ly"), (6, b"")]
    (link,) = read(pcap([bytes(8) + bytes([event, 0, 0, 0]) + data for event, data in events], 250)).links
    assert dict(zip(link.streams, streams(link), strict=True)) == {"tx": b"ask", "rx": b"re|ly"}
    assert kinds(link) == [("line-error", 5), ("gap", 6)]
