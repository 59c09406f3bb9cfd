"""The TLS structures that bustrace reads, and that its simulator builds."""

from enum import IntEnum

from construct import (
    Bytes,
    Enum,
    GreedyBytes,
    GreedyRange,
    Int8ub,
    Int16ub,
    Int24ub,
    Int32ub,
    Optional,
    Prefixed,
    Struct,
)

TLS_1_2, TLS_1_3 = 0x0303, 0x0304
VERSION_NAMES = {
    0x0300: "SSL 3.0",
    0x0301: "TLS 1.0",
    0x0302: "TLS 1.1",
    TLS_1_2: "TLS 1.2",
    TLS_1_3: "TLS 1.3",
}
LONGEST_PLAINTEXT = 1 << 14
LONGEST_CIPHERTEXT = LONGEST_PLAINTEXT + 2048


class Content(IntEnum):
    CHANGE_CIPHER_SPEC = 20
    ALERT = 21
    HANDSHAKE = 22
    APPLICATION_DATA = 23
    HEARTBEAT = 24


class Message(IntEnum):
    HELLO_REQUEST = 0
    CLIENT_HELLO = 1
    SERVER_HELLO = 2
    NEW_SESSION_TICKET = 4
    CERTIFICATE = 11
    SERVER_KEY_EXCHANGE = 12
    CERTIFICATE_REQUEST = 13
    SERVER_HELLO_DONE = 14
    CERTIFICATE_VERIFY = 15
    CLIENT_KEY_EXCHANGE = 16
    FINISHED = 20
    CERTIFICATE_STATUS = 22


class Extension(IntEnum):
    SUPPORTED_GROUPS = 10
    SIGNATURE_ALGORITHMS = 13
    ENCRYPT_THEN_MAC = 22
    EXTENDED_MASTER_SECRET = 23
    SESSION_TICKET = 35
    PRE_SHARED_KEY = 41
    SUPPORTED_VERSIONS = 43


RECORD = Struct("content" / Int8ub, "version" / Int16ub, "fragment" / Prefixed(Int16ub, GreedyBytes))
HANDSHAKE = Struct("message" / Int8ub, "body" / Prefixed(Int24ub, GreedyBytes))

_EXTENSIONS = Optional(
    Prefixed(Int16ub, GreedyRange(Struct("extension" / Int16ub, "value" / Prefixed(Int16ub, GreedyBytes))))
)
_HELLO = Struct("version" / Int16ub, "random" / Bytes(32), "session_id" / Prefixed(Int8ub, GreedyBytes))

CLIENT_HELLO = Struct(
    *_HELLO.subcons,
    "suites" / Prefixed(Int16ub, GreedyRange(Int16ub)),
    "compressions" / Prefixed(Int8ub, GreedyBytes),
    "extensions" / _EXTENSIONS,
)
SERVER_HELLO = Struct(*_HELLO.subcons, "suite" / Int16ub, "compression" / Int8ub, "extensions" / _EXTENSIONS)
OFFERED_VERSIONS = Prefixed(Int8ub, GreedyRange(Int16ub))
NEW_SESSION_TICKET = Struct("lifetime" / Int32ub, "ticket" / Prefixed(Int16ub, GreedyBytes))
CERTIFICATE = Prefixed(Int24ub, GreedyRange(Prefixed(Int24ub, GreedyBytes)))
RSA_KEY_EXCHANGE = Prefixed(Int16ub, GreedyBytes)
CURVE_POINT = Prefixed(Int8ub, GreedyBytes)
CURVE_PARAMETERS = Struct(
    "curve_type" / Enum(Int8ub, named_curve=3), "curve" / Int16ub, "point" / CURVE_POINT
)
SIGNATURE = Struct("algorithm" / Int16ub, "signature" / Prefixed(Int16ub, GreedyBytes))

ALERT = Struct(
    "level" / Enum(Int8ub, warning=1, fatal=2),
    "description"
    / Enum(
        Int8ub,
        close_notify=0,
        unexpected_message=10,
        bad_record_mac=20,
        decryption_failed=21,
        record_overflow=22,
        decompression_failure=30,
        handshake_failure=40,
        no_certificate=41,
        bad_certificate=42,
        unsupported_certificate=43,
        certificate_revoked=44,
        certificate_expired=45,
        certificate_unknown=46,
        illegal_parameter=47,
        unknown_ca=48,
        access_denied=49,
        decode_error=50,
        decrypt_error=51,
        export_restriction=60,
        protocol_version=70,
        insufficient_security=71,
        internal_error=80,
        inappropriate_fallback=86,
        user_canceled=90,
        no_renegotiation=100,
        missing_extension=109,
        unsupported_extension=110,
        certificate_unobtainable=111,
        unrecognized_name=112,
        bad_certificate_status_response=113,
        bad_certificate_hash_value=114,
        unknown_psk_identity=115,
        certificate_required=116,
        no_application_protocol=120,
    ),
)
