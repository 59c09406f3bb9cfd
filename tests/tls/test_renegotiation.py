import socket
import ssl
import subprocess
from contextlib import suppress

from tests.captures.packets.wire import kinds, stream
from tests.tls.openssl_peers import Peers, opened, server_key, tapped
from tests.tools import require

ALLOW_CLIENT_RENEGOTIATION = 1 << 8


def renegotiating_flights(peers):
    """Python's ssl cannot ask to renegotiate, so the client is the openssl tool: a line R makes it."""
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    peers.contexts[1].keylog_filename = peers.key_log_path
    server, flights = peers.contexts[1].wrap_bio(incoming, outgoing, server_side=True), []
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        command = [require("openssl"), "s_client", "-connect", f"127.0.0.1:{listener.getsockname()[1]}"]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        with (
            subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, **quiet) as client,
            listener.accept()[0] as wire,
        ):
            wire.settimeout(30)

            def serve_until(done):
                heard = b""
                while not done(heard):
                    flights.append((0, wire.recv(65536)))
                    assert flights[-1][1], "the client hung up"
                    incoming.write(flights[-1][1])
                    with suppress(ssl.SSLWantReadError):
                        heard += server.read()
                    flights.append((1, outgoing.read()))
                    wire.sendall(flights[-1][1])

            client.stdin.write(b"before\n")
            serve_until(bool)
            client.stdin.write(b"R\n")
            serve_until(lambda _: peers.key_log.count(b"CLIENT_RANDOM") == 2)
            client.stdin.write(b"after\n")
            serve_until(bool)
    return flights


def test_decryption_follows_a_renegotiation(tmp_path):
    peers = Peers(tmp_path, "AES128-GCM-SHA256", ALLOW_CLIENT_RENEGOTIATION)
    packets = tapped(renegotiating_flights(peers))
    for secrets in ({"key_log": peers.key_log}, {"rsa_keys": [server_key()]}):
        (session,) = opened(packets, **secrets)
        assert (stream(session.plain), session.plain.anomalies) == (b"before\nafter\n", ())

    first_secret = next(line for line in peers.key_log.splitlines() if line.startswith(b"CLIENT_RANDOM"))
    (session,) = opened(packets, first_secret)
    assert (stream(session.plain), kinds(session.plain)[0][0]) == (b"before\n", "gap")
    assert "after a renegotiation went unread" in session.plain.anomalies[0].summary
