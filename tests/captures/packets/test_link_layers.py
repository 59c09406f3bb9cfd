import struct

import pytest

from tests.captures.packets.wire import Talk, ethernet, ip, kinds, pcap, read, stream, streams, tshark

IPV6_ENDS = (("2001:db8::1", 50000), ("2001:db8::2", 8000))


def typed(datagram):
    return ethernet(datagram)[12:14]


LINK_LAYERS = {
    "ethernet": (1, ethernet),
    "vlan": (1, lambda d: bytes(12) + b"\x81\x00\x00\x05" + typed(d) + d),
    "qinq": (1, lambda d: bytes(12) + b"\x88\xa8\x00\x01\x81\x00\x00\x05" + typed(d) + d + b"FCS!"),
    "pppoe": (1, lambda d: bytes(12) + struct.pack(">HHHHH", 0x8864, 0x1100, 1, len(d) + 2, ppp(d)) + d),
    "cooked": (113, lambda d: bytes(14) + typed(d) + d),
    "cooked v2": (276, lambda d: typed(d) + bytes(18) + d),
    "loopback": (0, lambda d: b"\x02\0\0\0" + d),
    "raw": (101, lambda d: d),
    "packet tap": (149, lambda d: struct.pack("<III96x", 108, 1, 1) + ethernet(d)),
    "ppp, by scapy": (9, lambda d: b"\xff\x03" + ppp(d).to_bytes(2) + d),
    "wi-fi, by scapy": (105, lambda d: b"\x08\x01" + bytes(22) + b"\xaa\xaa\x03\0\0\0" + typed(d) + d),
}


def ppp(datagram):
    return 0x57 if datagram[0] >> 4 == 6 else 0x21


@pytest.mark.parametrize("ends", [(), IPV6_ENDS], ids=["ipv4", "ipv6"])
@pytest.mark.parametrize("name", LINK_LAYERS)
def test_tcp_is_found_behind(name, ends, capfd):
    link_type, wrap = LINK_LAYERS[name]
    talk = Talk(*ends, link=wrap)
    udp = wrap(ip(talk.ends[0][0], talk.ends[1][0], bytes(28), protocol=17))
    capture = read(pcap([*talk.open(), talk.send(0, b"?"), udp, talk.send(1, b"answer"), b"runt"], link_type))
    (link,) = capture.links
    assert (streams(link), link.anomalies, capture.skipped_packets) == ([b"?", b"answer"], (), 2)
    assert link.name == (
        "[2001:db8::1]:50000 → [2001:db8::2]:8000" if ends else "192.0.2.1:50000 → 192.0.2.2:8000"
    )
    assert capfd.readouterr() == ("", "")


def test_ipv6_extension_headers(tmp_path):
    options = bytes([60, 0, 1, 4, 0, 0, 0, 0]) + bytes([6, 1, 1, 12]) + bytes(12)
    content = pcap([ip("2001:db8::1", "2001:db8::2", options + Talk().tcp(0, b"data"), protocol=0)], 101)
    assert (
        stream(read(content).links[0]).hex() == tshark(content, tmp_path, ["tcp.payload"])[0][0] == "64617461"
    )


def test_segmentation_offload_leaves_the_length_zero():
    datagram = Talk(link=bytes).send(0, b"offloaded")
    assert stream(read(pcap([datagram[:2] + bytes(2) + datagram[4:]], 101)).links[0]) == b"offloaded"


@pytest.mark.parametrize("version", [4, 6])
def test_ip_fragments_in_any_order(version):
    segment = Talk().tcp(0, b"abcdefghijklmnopqrstuvwxyz")

    def fragment(start, end):
        more = end < len(segment)
        if version == 4:
            return ip("192.0.2.1", "192.0.2.2", segment[start:end], fragment=more << 13 | start // 8)
        return ip("::1", "::2", struct.pack(">BxHI", 6, start | more, 7) + segment[start:end], protocol=44)

    (link,) = read(pcap([fragment(32, 46), fragment(0, 24), fragment(24, 32)], 101)).links
    assert (stream(link), link.anomalies) == (b"abcdefghijklmnopqrstuvwxyz", ())
    (link,) = read(pcap([fragment(0, 24), fragment(32, 46)], 101)).links
    assert (stream(link), kinds(link)) == (b"abcd|mnopqrstuvwxyz", [("gap", 2)])
