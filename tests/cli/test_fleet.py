import json
import os
import signal
import subprocess
import sys

import pytest

from analyzers.reports.summary import summarise
from bustrace.cli.options import Reading
from bustrace.workers import run_all
from tests.support import bustrace

STATIONS = {"a": [], "b": ["late-reply", "no-reply"], "c": ["late-reply"], "d": ["stuck-id"]}


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """A folder of stations, each with its own keys, and one secrets file for them all."""
    folder, entries = tmp_path_factory.mktemp("fleet"), []
    for seed, (name, faults) in enumerate(STATIONS.items(), 1):
        (folder / name).mkdir()
        staged = [word for fault in faults for word in ("--fault", fault)]
        outputs = "-o", folder / name / "day.log", "--secrets-output", folder / "keys.toml"
        bustrace("simulate", "--seed", seed, *staged, *outputs)
        entries.append((folder / "keys.toml").read_text().replace("version = 1", ""))
    (folder / "keys.toml").write_text("".join(entries))
    (folder / "e.log").write_bytes(b"")
    return folder


def checked(fleet, *arguments):
    ran = bustrace("check", *arguments, "--secrets", fleet / "keys.toml", "--format", "json")
    return ran.code, json.loads(ran.out)


def test_a_folder_is_ranked_and_an_unreadable_capture_stops_nothing(fleet):
    code, document = checked(fleet, fleet, "--jobs", 1)
    assert (code, [each["verdict"] for each in document["captures"]]) == (
        1,
        ["pass", "fail", "fail", "fail", "unreadable"],
    )
    summary = document["fleet"]
    assert summary["stations"][0]["path"].endswith("b/day.log")
    assert summary["rules"][0] == {"rule": "utts.link.reply-time", "captures": 2, "errors": 2, "warnings": 0}
    by_role = {
        role: sum(each["errors"] for each in summary["devices"] if each["role"] == role)
        for role in ("okc", "tim")
    }
    assert by_role == {"okc": 1, "tim": 3}
    assert {each["firmware"] for each in summary["devices"] if each["role"] == "okc"} == {"3.1.0"}


def test_processes_give_the_same_result(fleet):
    assert checked(fleet, fleet, "--jobs", 2) == checked(fleet, fleet, "--jobs", 1)


def test_globs_and_the_text_summary(fleet):
    text = bustrace("check", fleet / "[ab]" / "*.log", "--secrets", fleet / "keys.toml", "--jobs", 1).out
    assert text.startswith("2 captures: 1 fail, 1 pass")
    assert "Modül-1" in text


def test_an_unreadable_capture_among_passes_exits_2(fleet):
    assert checked(fleet, fleet / "a", fleet / "e.log", "--jobs", 1)[0] == 2


def test_rotated_logs_merge_into_one_trace(fleet, tmp_path):
    lines = (fleet / "a" / "day.log").read_text().splitlines(keepends=True)
    (tmp_path / "1.log").write_text("".join(lines[101:]))
    (tmp_path / "2.log").write_text("".join(lines[:101]))
    (capture,) = checked(fleet, tmp_path, "--merge")[1]["captures"]
    assert (capture["verdict"], capture["frames"]["ok"]) == ("pass", len(lines))


def die_on_station_b(analysis):
    if analysis.capture.sources[0].path.endswith("b/day.log"):
        os.kill(os.getpid(), signal.SIGKILL)
    return summarise(analysis)


def jobs_of(fleet):
    reading = Reading(secrets=[fleet / "keys.toml"])
    return [reading.job([str(path)]) for path in sorted(fleet.glob("*/day.log"))]


def test_a_process_that_dies_costs_only_its_capture(fleet):
    verdicts = [each["verdict"] for each in run_all(jobs_of(fleet), die_on_station_b, processes=2)]
    assert verdicts == ["pass", "unreadable", "fail", "fail"]


def test_a_cluster_survives_the_loss_of_a_worker(fleet, tmp_path):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
        "local_directory": tmp_path,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        victim = min(before)

        def kill_one(done):
            if done == 2:
                os.kill(victim, signal.SIGKILL)

        jobs = jobs_of(fleet) * 4
        summaries = run_all(jobs, summarise, scheduler=cluster.scheduler_address, progress=kill_one)
        assert summaries == run_all(jobs[:4], summarise, processes=1) * 4
        assert checked(fleet, fleet, "--scheduler", cluster.scheduler_address) == checked(
            fleet, fleet, "--jobs", 1
        )
        reported = bustrace(
            "report", fleet, "--secrets", fleet / "keys.toml", "--scheduler", cluster.scheduler_address
        )
        assert (reported.code, "reply began 350 ms" in reported.out) == (0, True)
        assert len(before) == 2
        assert victim not in client.run(os.getpid).values()


def heed_ctrl_c():
    """A background job inherits an ignored SIGINT."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_a_slow_run_shows_progress_on_a_terminal_and_stops_on_ctrl_c(tmp_path):
    reader, terminal = os.openpty()
    command = [sys.executable, "-m", "bustrace", "decode", "-", "-o", tmp_path / "out.txt"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=terminal, env=environment, preexec_fn=heed_ctrl_c
    ) as process:
        os.close(terminal)
        shown = b""
        while b"reading" not in shown:
            shown += os.read(reader, 4096)
        process.send_signal(signal.SIGINT)
        try:
            assert process.wait(timeout=60) == 130
        finally:
            process.kill()
    assert b"Traceback" not in shown + os.read(reader, 65536)
    assert list(tmp_path.iterdir()) == []
