"""Real OpenSSL clients and servers talking in memory, and the packets that a tap would see."""

import ssl
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from analyzers.tls import open_tls, parse_key_log
from tests.captures.packets.wire import Talk, pcap, read

NO_EXTENDED_MASTER_SECRET, NO_ENCRYPT_THEN_MAC = 1, 1 << 19
GCM = "ECDHE-RSA-AES128-GCM-SHA256"
DIALOGUE = [(0, b"first question"), (1, b"first answer"), (0, b"second question"), (1, b"long " * 4000)]
SAID = [b"".join(data for sender, data in DIALOGUE if sender == side) for side in (0, 1)]


@cache
def server_key():
    return rsa.generate_private_key(65537, 2048)


@cache
def _identity():
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "synthetic.invalid")])
    dates = (datetime(2020, 1, 1, tzinfo=UTC), datetime(2099, 1, 1, tzinfo=UTC))
    builder = x509.CertificateBuilder(name, name, server_key().public_key(), 1, *dates)
    pem = serialization.Encoding.PEM
    key = server_key().private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return builder.sign(server_key(), hashes.SHA256()).public_bytes(pem) + key


class Peers:
    def __init__(self, folder, suite=GCM, options=0, mutual=False, newest=ssl.TLSVersion.TLSv1_2):
        self.identity, self.key_log_path = folder / "identity.pem", folder / "keys.log"
        self.identity.write_bytes(_identity())
        self.contexts = [ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)]
        client, server = self.contexts
        client.check_hostname, client.keylog_filename = False, self.key_log_path
        server.maximum_version = newest
        for context in self.contexts:
            context.set_ciphers(suite + ":@SECLEVEL=0")
            context.options |= options
            context.load_cert_chain(self.identity)
            context.load_verify_locations(self.identity)
        if mutual:
            server.verify_mode = ssl.CERT_REQUIRED
        self.session = None

    @property
    def key_log(self):
        return self.key_log_path.read_bytes()

    def converse(self, dialogue=DIALOGUE):
        """What each side wrote, in turn. A second call resumes the session of the first."""
        incoming, outgoing = [ssl.MemoryBIO(), ssl.MemoryBIO()], [ssl.MemoryBIO(), ssl.MemoryBIO()]
        ends = [
            self.contexts[0].wrap_bio(incoming[0], outgoing[0], session=self.session),
            self.contexts[1].wrap_bio(incoming[1], outgoing[1], server_side=True),
        ]
        flights = []

        def act(side, action, *arguments):
            with suppress(ssl.SSLError):
                getattr(ends[side], action)(*arguments)
            if data := outgoing[side].read():
                flights.append((side, data))
                incoming[1 - side].write(data)

        for side in (0, 1) * 3:
            act(side, "do_handshake")
        for side, data in dialogue:
            act(side, "write", data)
            for _ in range(3):
                act(1 - side, "read", len(data))
        self.session = ends[0].session if dialogue else None
        for side in (0, 1) if dialogue else ():
            act(side, "unwrap")
        return flights


def tapped(flights, port=50000, size=1400, lost=()):
    """The packets of a connection, without the flights whose indices are in `lost`."""
    talk = Talk(client=("192.0.2.1", port))
    packets = talk.open()
    for index, (side, data) in enumerate(flights):
        segments = [talk.send(side, data[at : at + size]) for at in range(0, len(data), size)]
        packets += [] if index in lost else segments
    return packets + talk.close()


def opened(packets, key_log=b"", rsa_keys=()):
    return open_tls(read(pcap(packets)).links, parse_key_log(key_log), rsa_keys)
