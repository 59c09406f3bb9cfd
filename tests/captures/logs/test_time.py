from datetime import UTC, datetime

import pytest

from captures.errors import InputError
from captures.model import MILLISECOND, SECOND

MORNING = int(datetime(2025, 3, 14, 10, 15, 7, tzinfo=UTC).timestamp()) * SECOND
TIME_OF_DAY = (10 * 3600 + 15 * 60 + 7) * SECOND
QUARTER = 250 * MILLISECOND


def log(*stamps):
    return "".join(f"{stamp} 0B 04 00 08\n" for stamp in stamps)


@pytest.mark.parametrize(
    ("stamp", "time", "base", "resolution"),
    [
        ("2025-03-14 10:15:07.250000", MORNING + QUARTER, "calendar", 1000),
        ("2025-03-14T10:15:07.250000001Z", MORNING + QUARTER + 1, "calendar", 1),
        ("2025-03-14T13:15:07.250+03:00", MORNING + QUARTER, "calendar", MILLISECOND),
        ("[2025/03/14 10:15:07,250]", MORNING + QUARTER, "calendar", MILLISECOND),
        ("20250314T101507", MORNING, "calendar", SECOND),
        ("2025-03-14_10-15-07", MORNING, "calendar", SECOND),
        ("14.03.2025 10:15:07.25", MORNING + QUARTER, "calendar", 10 * MILLISECOND),
        ("14/03/25 10:15:07", MORNING, "calendar", SECOND),
        ("3/14/2025 10:15:07 AM", MORNING, "calendar", SECOND),
        ("3/14/2025 10:15:07.250 PM", MORNING + 12 * 3600 * SECOND + QUARTER, "calendar", MILLISECOND),
        ("3/14/2025 12:15:07 a.m.", MORNING - 10 * 3600 * SECOND, "calendar", SECOND),
        ("14 Mar 2025 10:15:07", MORNING, "calendar", SECOND),
        ("Fri, March 14, 2025 10:15:07", MORNING, "calendar", SECOND),
        ("14/03/2025 10:15", MORNING - 7 * SECOND, "calendar", 60 * SECOND),
        (f"{MORNING // SECOND}.250", MORNING + QUARTER, "calendar", MILLISECOND),
        (f"{MORNING // SECOND}", MORNING, "calendar", SECOND),
        (f"{MORNING // SECOND}250", MORNING + QUARTER, "calendar", MILLISECOND),
        ("10:15:07:250", TIME_OF_DAY + QUARTER, "time_of_day", MILLISECOND),
        ("Mar 14 10:15:07", TIME_OF_DAY, "time_of_day", SECOND),
        ("[1 00:00:03.250]", 86403 * SECOND + QUARTER, "relative", MILLISECOND),
        ("[   12.250000]", 12 * SECOND + QUARTER, "relative", 1000),
        ("-0.250", -QUARTER, "relative", MILLISECOND),
        ("0,250", QUARTER, "relative", MILLISECOND),
        ("01:02.250", 62 * SECOND + QUARTER, "relative", MILLISECOND),
        ("250 ms", QUARTER, "relative", MILLISECOND),
        ("2.5e-01", QUARTER, "relative", 10 * MILLISECOND),
    ],
)
def test_stamps(read, stamp, time, base, resolution):
    result = read(log(stamp))
    assert (result.times, result.hex) == ([time], ["0b040008"])
    assert (result.clock.kind, result.clock.base, result.clock.resolution) == ("host", base, resolution)


def test_a_log_without_stamps_has_no_clock(read):
    result = read("Started 2025-03-14 10:15:07\n0B 04 00\n0B 04 01\n")
    assert (result.times, result.clock.kind) == ([None, None], "none")


def test_digits_that_are_always_zero_do_not_count_as_resolution(read):
    assert read(log(*(f"10:15:{second:02}.000" for second in range(30)))).clock.resolution == SECOND


def test_time_of_day_runs_across_midnight(read):
    result = read(log("23:59:59.750", "00:00:00.000"))
    assert (result.times[1] - result.times[0], result.problems) == (QUARTER, [])


def test_a_clock_that_steps_back_is_reported_at_its_line(read):
    result = read(log("10:15:07", "10:15:08", "09:15:09", "09:15:10"))
    assert result.problems == [("clock", 3)]
    assert result.anomalies[0].summary == "line 3: time steps back by 3599 s"


def test_an_ambiguous_date_that_changes_no_interval_is_a_note(read):
    text = log("04/03/2025 10:15:07", "04/03/2025 10:15:08")
    assert "--date-order" in read(text).notes
    assert read(text, date_order="mdy").times[0] - read(text).times[0] == 30 * 86400 * SECOND
    assert read(text, date_order="dmy").notes == ""


def test_an_ambiguous_date_that_changes_an_interval_is_refused(read):
    text = log("04/03/2025 23:59:59", "05/03/2025 00:00:01")
    with pytest.raises(InputError, match="--date-order"):
        read(text)
    first, second = read(text, date_order="dmy").times
    assert second - first == 2 * SECOND


@pytest.mark.parametrize(
    "days",
    [
        ("12/03/2025", "13/03/2025"),
        ("03/12/2025", "03/13/2025"),
        ("04.03.2025", "05.03.2025"),
        ("25-03-04", "25-03-05"),
    ],
)
def test_the_file_can_settle_the_order(read, days):
    times = read(log(*[f"{days[0]} 23:59:59"] * 2, *[f"{days[1]} 00:00:01"] * 2)).times
    assert times[2] - times[1] == 2 * SECOND


def test_a_date_order_that_cannot_hold_is_refused(read):
    with pytest.raises(InputError, match="14/03/2025 is no date in the order mdy"):
        read(log("14/03/2025 10:15:07"), date_order="mdy")


def test_an_impossible_date_loses_only_its_line(read):
    result = read(log("2025-03-14 10:15:07", "2025-33-14 10:15:08", "2025-03-14 10:15:09"))
    assert (result.times, result.problems) == ([MORNING, MORNING + 2 * SECOND], [("unread-line", 2)])


def test_a_line_without_its_stamp_is_flagged(read):
    result = read("10:15:07 TX 0B 04 00\nRX 0B 04 01\n10:15:09 TX 0B 04 02\n")
    assert (result.times[1], result.problems) == (TIME_OF_DAY, [("clock", 2)])
