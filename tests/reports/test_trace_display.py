"""A Trace's plots, its report, and how it displays in Jupyter."""

import shutil

import numpy as np
import pytest

import bustrace
from analyzers.reports.postmortem import plots
from tests.support import analysed, simulated


@pytest.fixture(scope="module")
def trace(station):
    return bustrace.load(station[0], secrets=station[2])


def named(figure, name):
    return [series for series in figure.data if series.name == name]


def test_the_timeline_has_every_frame_and_error(trace):
    figure = trace.plot_timeline()
    frames = [number for name in ("ÖKC", "TİM") for each in named(figure, name) for number in each.customdata]
    errors = trace.findings.query("severity == 'error'")["frame"].tolist()
    assert sorted(frames) == list(range(1, len(trace) + 1))
    assert list(named(figure, "Errors")[0].customdata) == errors
    assert len(named(figure, "Incidents")) == len(trace.incidents)
    assert "pump 3" in named(figure, "labels")[0].text


def test_timing_is_drawn_against_its_limits(trace):
    assert [series.y for series in named(trace.plot_timing(), "limit")] == [(200, 200), (30, 30)]


def test_thinning_keeps_the_one_late_reply():
    figure = plots.timing(analysed(simulated("utts", "late-reply", seconds=150)))
    late = [series["y"] for series in figure["data"] if series["name"] == "past the limit"]
    assert "points drawn" in figure["layout"]["annotations"][0]["text"]
    assert late == [[pytest.approx(350, abs=1)]]


def test_the_load_adds_up_to_the_bytes_on_the_bus(trace):
    figure = trace.plot_load()
    (load,) = named(figure, "load")
    seconds = (np.datetime64(load.x[1]) - np.datetime64(load.x[0])) / np.timedelta64(1, "s")
    assert sum(load.y) / 100 * seconds * 5760 == pytest.approx(trace.frames["length"].sum(), rel=0.001)
    assert sum(named(figure, "errors")[0].y) == (trace.findings["severity"] == "error").sum()


def test_a_trace_writes_the_same_report_as_the_command(trace, station_report, tmp_path):
    assert trace.report(tmp_path / "report.html").read_bytes() == station_report.read_bytes()
    assert "00SYN" not in trace.report(tmp_path / "ticket.md", redact=True).read_text()


def test_a_trace_never_writes_over_its_inputs(station, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    capture, secrets = shutil.copy(station[0], "."), shutil.copy(station[2], ".")
    narrowed = bustrace.load(capture, secrets=secrets).between("+1")
    monkeypatch.chdir(tmp_path.parent)
    for given in capture, secrets:
        with pytest.raises(bustrace.InputError, match="is also an input"):
            narrowed.report(tmp_path / given)


def test_a_sites_rule_is_in_the_report(trace, tmp_path):
    @bustrace.rule("site.never")
    def never(trace):
        """Frame 1 is not sent."""
        yield 1, "it <was>"

    text = trace.with_rules(never).report(tmp_path / "ticket.md").read_text()
    assert "**error site.never** × 1 (site policy). Frame 1 is not sent." in text
    assert ": it &lt;was&gt;" in text


def test_sentences_display_whole(trace):
    summary = trace.incidents.query("kind == 'silence'")["summary"].item()
    assert len(summary) > 100
    assert summary in trace._repr_html_()
    assert summary in trace.incidents[trace.incidents["severity"] == "error"][["summary"]]._repr_html_()


def test_displays_escape_captured_text(markup_capture):
    trace = bustrace.load(markup_capture)
    for shown in trace, trace.frame(1), trace.incidents:
        assert "&lt;script&gt;" in shown._repr_html_()
        assert "<script" not in shown._repr_html_()
    plate = b"\x85\x08<script>".hex(" ")
    assert f"<code>{plate}</code><span>\u2003plate</span>" in trace.frame(1)._repr_html_()
