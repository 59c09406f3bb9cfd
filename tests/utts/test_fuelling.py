import pytest

from tests.support import alarms, analysed, fired, simulated
from tests.utts.bus import REPORT, VEHICLE, Talk

ENDED = {0x42: "0"}


def outcomes(analysis):
    return [
        (row.pump, row.nozzle, row.plate, row.outcome)
        for row in analysis.sections[0].audit.tables["fuellings"]
    ]


def fuelled(talk, changes=None):
    vehicle = VEHICLE | (changes or {})
    return talk.tell("tim", 0x61, vehicle).tell("tim", 0x61, vehicle | ENDED)


def test_a_fuelling_is_rebuilt():
    analysis = fuelled(Talk()).tell("okc", 0x7B, REPORT).checked()
    (row,) = analysis.sections[0].audit.tables["fuellings"]
    assert alarms(analysis) == []
    assert row[1:6] == (26, 3, "00SYN001", "diesel", "online")
    assert (row.receipt, row.outcome, row.start < row.end) == ("0007", "reported", True)


@pytest.mark.parametrize(
    "changes", [{0x85: "00SYN002"}, {0x8A: "01"}, {0x81: "1"}, {0x82: "0043"}, {0x91: "02"}]
)
def test_each_repeated_value_must_match(changes):
    assert fired(fuelled(Talk()).tell("okc", 0x7B, REPORT | changes).checked()) == {"utts.fuelling.mismatch"}


def test_an_offline_fuelling_has_no_reference_to_compare():
    talk = fuelled(Talk(), {0x81: "1", 0x82: None}).tell("okc", 0x7B, REPORT | {0x81: "1", 0x82: "0000"})
    assert alarms(talk.checked()) == []


def test_nozzles_run_side_by_side():
    other = {0x57: "0101", 0x85: "00SYN002"}
    talk = Talk().tell("tim", 0x61, VEHICLE)
    fuelled(talk, other).tell("okc", 0x7B, REPORT | other | {0x92: "0006"})
    analysis = talk.checked()
    assert outcomes(analysis) == [(26, 3, "00SYN001", "in_progress"), (1, 1, "00SYN002", "reported")]


def test_a_report_may_come_after_the_next_vehicle_connected():
    talk = fuelled(Talk()).tell("tim", 0x61, VEHICLE | {0x85: "00SYN002", 0x82: "0043"})
    assert alarms(talk.tell("okc", 0x7B, REPORT).checked()) == []


def test_a_report_of_a_sale_before_the_capture_is_no_mismatch():
    talk = Talk().tell("tim", 0x61, VEHICLE | {0x85: "00SYN002", 0x82: "0043"})
    assert alarms(talk.tell("okc", 0x7B, REPORT).checked()) == []


def test_a_nozzle_that_slips_out_and_back_is_one_fuelling():
    talk = fuelled(fuelled(Talk()), {0x42: "2"}).tell("okc", 0x7B, REPORT)
    assert outcomes(talk.checked()) == [(26, 3, "00SYN001", "reported")]


def test_a_capture_that_ends_before_the_report_accuses_nobody():
    analysis = fuelled(Talk()).idle(2).checked()
    assert (alarms(analysis), outcomes(analysis)[0][-1]) == ([], "awaiting_report")


@pytest.mark.parametrize("transport", ["serial", "tcp"])
def test_a_silence_names_the_pump_that_it_stopped(transport):
    analysis = analysed(simulated("utts", "silence", transport=transport))
    (incident,) = [each for each in analysis.incidents if each.kind == "silence"]
    assert "while pump 3 nozzle 1" in incident.summary
    assert "stops the pump" in incident.consequence
    assert ("restarted" in incident.likely_cause) == (transport == "serial")
    assert "utts.tls.recovery" not in fired(analysis)
