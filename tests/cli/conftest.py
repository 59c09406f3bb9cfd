import pytest

from bustrace import sample


@pytest.fixture
def station():
    """The sample with a silence, a burst of damage, a refusal and a mismatch, and its secrets."""
    return sample("utts-station.log"), "--secrets", sample("utts-station.toml")


@pytest.fixture
def pairing():
    return sample("utts-pairing.log"), "--secrets", sample("utts-tim-key.pem")
