import ssl

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from tests.tls.openssl_peers import Peers, opened, server_key, tapped


def problem_of(packets, key_log=b"", rsa_keys=()):
    (session,) = opened(packets, key_log, rsa_keys)
    assert session.plain is None
    assert session.application_records > 0
    assert "\n" not in session.explanation
    return session.problem, session.explanation


def test_ecdhe_without_its_secret(tmp_path):
    peers = Peers(tmp_path)
    packets = tapped(peers.converse())
    problem, explanation = problem_of(packets)
    assert (problem, "key log" in explanation, "RSA" in explanation) == ("no_secret", True, False)
    assert problem_of(packets, rsa_keys=[server_key()])[0] == "rsa_key_against_ecdhe"
    assert problem_of(packets, peers.key_log.rstrip()[:-96] + b"ab" * 48)[0] == "wrong_secret"


def test_rsa_exchange_without_its_key(tmp_path):
    peers = Peers(tmp_path, "AES128-SHA")
    flights = peers.converse()
    problem, explanation = problem_of(tapped(flights))
    assert (problem, "RSA private key" in explanation) == ("no_secret", True)
    assert problem_of(tapped(flights), rsa_keys=[rsa.generate_private_key(65537, 1024)])[0] == "wrong_secret"
    assert problem_of(tapped(flights, lost={2}), rsa_keys=[server_key()])[0] == "no_handshake"
    problem, explanation = problem_of(tapped(peers.converse()), rsa_keys=[server_key()])
    assert (problem, "resumes" in explanation) == ("no_secret", True)


def test_a_capture_that_starts_after_the_handshake(tmp_path):
    peers = Peers(tmp_path)
    assert problem_of(tapped(peers.converse()[4:])[3:], peers.key_log)[0] == "no_handshake"


def test_an_unsupported_suite_is_named(tmp_path):
    peers = Peers(tmp_path, "NULL-SHA256")
    problem, explanation = problem_of(tapped(peers.converse()), peers.key_log)
    assert (problem, "TLS_RSA_WITH_NULL_SHA256" in explanation) == ("unsupported_suite", True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("newest", "name"), [(ssl.TLSVersion.TLSv1_3, "TLS 1.3"), (ssl.TLSVersion.TLSv1_1, "TLS 1.1")]
)
def test_other_versions_are_named(newest, name, tmp_path):
    peers = Peers(tmp_path, "AES128-SHA", newest=newest)
    for context in peers.contexts:
        context.minimum_version = ssl.TLSVersion.TLSv1_1
    (session,) = opened(tapped(peers.converse()), peers.key_log)
    assert (session.problem, session.version, session.alerts) == ("unsupported_version", name, ())
