"""Captures and reports that several test modules read."""

import pytest

from bustrace import sample
from dissectors.utts.link import FRAME
from dissectors.utts.messages import MESSAGE
from tests.support import bustrace


@pytest.fixture(scope="session")
def station():
    """The command line's arguments for the sample in which pump 3 stops."""
    return [sample("utts-station.log"), "--secrets", sample("utts-station.toml")]


@pytest.fixture(scope="session")
def write_report(tmp_path_factory):
    def write(*arguments, name="report.html"):
        path = tmp_path_factory.mktemp("report") / name
        ran = bustrace("report", *arguments, "-o", path)
        assert (ran.code, ran.err) == (0, "")
        return path

    return write


@pytest.fixture(scope="session")
def station_report(write_report, station):
    return write_report(*station)


@pytest.fixture(scope="session")
def refusal():
    """Builds an unencrypted UTTS frame in which the TİM refuses a vehicle."""

    def build(plate, reason="no credit", number=1, **more):
        fields = {
            "nozzle_id": "0301",
            "connection": "refused",
            "plate": plate,
            "refusal_code": "14",
            "refusal_reason": reason,
        }
        message = MESSAGE.build({"id": number, "type": "vehicle_data", "fields": fields | more})
        header = {"address": 1, "direction": 0, "okc_id": number, "tim_id": number, "opcode": "pairing"}
        return FRAME.build(header | {"data": message})

    return build


@pytest.fixture(scope="session")
def write_log(tmp_path_factory):
    def write(*records, name="capture.log"):
        path = tmp_path_factory.mktemp("capture") / name
        lines = (f"2025-06-02 14:00:{index:02}.000 {each.hex(' ')}\n" for index, each in enumerate(records))
        path.write_text("".join(lines))
        return path

    return write


@pytest.fixture(scope="session")
def markup_capture(refusal, write_log):
    """Every text in it is markup."""
    return write_log(
        refusal("<script>", "</script><img src=x>"),
        refusal("<b>x</b>|`*_", "[a](//b) \x1b[2J www.c.d", number=2),
        name="a&b'.log",
    )
