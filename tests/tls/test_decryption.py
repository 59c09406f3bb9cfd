import random
import ssl

import pytest

from analyzers.tls import looks_like_tls
from tests.captures.packets.wire import Talk, corrupted, kinds, pcap, read, stream, streams, tshark
from tests.tls.openssl_peers import (
    DIALOGUE,
    GCM,
    NO_ENCRYPT_THEN_MAC,
    NO_EXTENDED_MASTER_SECRET,
    SAID,
    Peers,
    opened,
    server_key,
    tapped,
)

CHACHA, CBC = "ECDHE-RSA-CHACHA20-POLY1305", "ECDHE-RSA-AES256-SHA384"
SUITES = [
    (GCM, 0, "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256"),
    ("AES256-GCM-SHA384", 0, "TLS_RSA_WITH_AES_256_GCM_SHA384"),
    (CHACHA, 0, "TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256"),
    (CBC, 0, "TLS_ECDHE_RSA_WITH_AES_256_CBC_SHA384"),
    ("AES128-SHA", 0, "TLS_RSA_WITH_AES_128_CBC_SHA"),
    ("AES128-SHA", NO_ENCRYPT_THEN_MAC, "TLS_RSA_WITH_AES_128_CBC_SHA"),
    ("AES256-SHA256", NO_ENCRYPT_THEN_MAC, "TLS_RSA_WITH_AES_256_CBC_SHA256"),
    ("AES128-CCM", 0, "TLS_RSA_WITH_AES_128_CCM"),
    ("AES256-CCM8", 0, "TLS_RSA_WITH_AES_256_CCM_8"),
]
NUMBERED = [(0, b"<%d>" % number) for number in range(300)]
FIRST_DATA = 4  # flights in a full handshake


def test_every_suite_decrypts_to_what_tshark_finds(tmp_path):
    packets = []
    for port, (suite, options, _) in enumerate(SUITES, 50000):
        peers = Peers(tmp_path, suite, options)
        packets += tapped(peers.converse(), port)
    sessions = opened(packets, peers.key_log)
    arguments = [f"-otls.keylog_file:{peers.key_log_path}", "-dtcp.port==8000,tls", "-dtls.port==8000,data"]
    theirs = [[b"", b""] for _ in SUITES]
    for index, port, data in tshark(
        pcap(packets), tmp_path, ["tcp.stream", "tcp.srcport", "data.data"], *arguments
    ):
        theirs[int(index)][port == "8000"] += bytes.fromhex(data.replace(",", ""))
    assert [streams(session.plain) for session in sessions] == theirs == [SAID] * len(SUITES)
    assert [session.suite for session in sessions] == [name for _, _, name in SUITES]


def test_what_a_session_tells(tmp_path):
    peers = Peers(tmp_path)
    (session,) = opened(tapped(peers.converse()), peers.key_log)
    assert (session.version, session.offered_version, session.resumed) == ("TLS 1.2", "TLS 1.3", False)
    assert (session.problem, session.application_records, session.hello_origin) == (None, 5, 5)
    assert [(a.stream, a.fatal, a.name) for a in session.alerts] == [
        (n, False, "close_notify") for n in (0, 1)
    ]
    assert (session.plain.connection, session.plain.anomalies) == (session.link.connection, ())
    # The long answer's first record ends in the twelfth of its segments.
    assert session.plain.chunks.origin.tolist() == [8, 10, 9, 22, 25]
    assert peers.key_log.split()[-1].decode() not in repr(session)


@pytest.mark.parametrize("size", [1, 7, 333])
def test_records_and_messages_split_anywhere(size, tmp_path):
    peers = Peers(tmp_path, "AES128-SHA", mutual=True)
    flights = peers.converse(DIALOGUE[:2])
    for index in (0, 1):
        side, data = flights[index]
        messages = b""
        while data:
            end = 5 + int.from_bytes(data[3:5])
            messages, data = messages + data[5:end], data[end:]
        parts = [messages[at : at + size] for at in range(0, len(messages), size)]
        flights[index] = (side, b"".join(b"\x16\x03\x03" + len(part).to_bytes(2) + part for part in parts))
    (session,) = opened(tapped(flights, size=size), rsa_keys=[server_key()])
    assert streams(session.plain) == [b"first question", b"first answer"]


@pytest.mark.parametrize(
    "options", [0, NO_EXTENDED_MASTER_SECRET, ssl.OP_NO_TICKET], ids=["ticket", "plain", "id"]
)
@pytest.mark.parametrize("mutual", [False, True])
def test_an_rsa_key_opens_a_session_and_its_resumption(options, mutual, tmp_path):
    peers = Peers(tmp_path, "AES256-GCM-SHA384", options, mutual)
    packets = tapped(peers.converse()) + tapped(peers.converse(), 50001)
    sessions = opened(packets, rsa_keys=[server_key()])
    assert [(session.resumed, streams(session.plain)) for session in sessions] == [
        (False, SAID),
        (True, SAID),
    ]


@pytest.mark.parametrize("line", [-1, -2])
def test_one_key_log_line_opens_both_connections_of_a_session(line, tmp_path):
    peers = Peers(tmp_path)
    packets = tapped(peers.converse()) + tapped(peers.converse(), 50001)
    sessions = opened(packets, peers.key_log.splitlines()[line])
    assert [streams(session.plain) for session in sessions] == [SAID, SAID]


def test_a_logged_premaster_secret(tmp_path):
    peers = Peers(tmp_path, "AES128-SHA")
    packets = tapped(peers.converse())
    (line,) = [line for line in peers.key_log.splitlines() if line.startswith(b"RSA ")]
    assert streams(opened(packets, line)[0].plain) == SAID


@pytest.mark.parametrize("suite", [GCM, CHACHA, CBC])
def test_decryption_resumes_after_a_hole(suite, tmp_path):
    peers = Peers(tmp_path, suite)
    flights = peers.converse(NUMBERED)
    data = b"".join(data for _, data in flights[FIRST_DATA:-2])
    size = len(data) // 30 + 3
    cut = [*flights[:FIRST_DATA], (0, data[:size]), (0, data[size:-size]), (0, data[-size:])]
    (session,) = opened(tapped(cut, lost={FIRST_DATA + 1}), peers.key_log)
    before, after = stream(session.plain).split(b"|")
    assert before.startswith(b"<0><1>")
    assert after == b"".join(data for _, data in NUMBERED[-len(after) // 5 :])
    assert len(after) >= 45
    assert [anomaly.kind for anomaly in session.plain.anomalies] == ["gap"]


def test_a_hole_in_the_handshake_costs_no_application_data(tmp_path):
    peers = Peers(tmp_path, CHACHA)
    (session,) = opened(tapped(peers.converse(), lost={2, 3}), peers.key_log)
    assert streams(session.plain) == SAID


@pytest.mark.parametrize("suite", [GCM, CHACHA, CBC])
@pytest.mark.parametrize("byte", [0, 3, 4, 20], ids=["type", "high length", "low length", "ciphertext"])
def test_a_damaged_record_costs_only_itself(suite, byte, tmp_path):
    peers = Peers(tmp_path, suite)
    flights = peers.converse(NUMBERED[:5])
    record = bytearray(flights[FIRST_DATA + 2][1])
    record[byte] ^= 0x21
    flights[FIRST_DATA + 2] = (0, bytes(record))
    (session,) = opened(tapped(flights), peers.key_log)
    assert stream(session.plain) == b"<0><1>|<3><4>"
    assert [kind for kind, _ in kinds(session.plain)] == ["gap"]


def test_a_capture_that_ends_inside_a_record(tmp_path):
    peers = Peers(tmp_path)
    (session,) = opened(tapped(peers.converse())[:14], peers.key_log)
    assert (stream(session.plain, 1), kinds(session.plain)) == (b"first answer", [("truncated", 9)])


def test_a_failed_handshake_is_an_alert_and_no_problem(tmp_path):
    peers = Peers(tmp_path)
    peers.contexts[1].set_ciphers("AES128-SHA")
    (session,) = opened(tapped(peers.converse([])))
    assert [(alert.stream, alert.fatal, alert.name) for alert in session.alerts] == [
        (1, True, "handshake_failure")
    ]
    assert (session.problem, session.version, len(session.plain.chunks)) == (None, None, 0)


def test_tls_is_recognised_from_any_point(tmp_path):
    flights = Peers(tmp_path).converse(NUMBERED[:9])
    tail = b"".join(data for _, data in flights[FIRST_DATA:-2])
    for part in (flights, flights[:1], flights[FIRST_DATA:][:1], [(0, tail[11:-7])]):
        assert looks_like_tls(read(pcap(tapped(part))).links[0])


def test_other_traffic_is_not_tls():
    modbus = [number.to_bytes(2) + bytes.fromhex("00000006070300100001") for number in range(0x1703, 0x1900)]
    for payloads in (modbus, modbus[:1], [random.Random(1).randbytes(60_000)], [b""]):
        talk = Talk()
        assert not looks_like_tls(read(pcap([talk.send(0, data) for data in payloads])).links[0])


def test_corruption_raises_nothing_and_invents_nothing(tmp_path):
    peers = Peers(tmp_path, "AES128-SHA")
    flights = peers.converse(NUMBERED[:30])
    for seed in range(60):
        spared = seed % (FIRST_DATA + 1)
        damaged = [(side, corrupted(data, seed * 99 + n)) for n, (side, data) in enumerate(flights)]
        (session,) = opened(tapped(flights[:spared] + damaged[spared:]), peers.key_log, [server_key()])
        for run in stream(session.plain).split(b"|") if session.plain else ():
            assert run in b"".join(data for _, data in NUMBERED)
