import csv
import io
import json
import os
import pty
import subprocess
import sys

import pandas as pd
import pytest

from tests.support import bustrace
from tests.utts.bus import CLEAR, message, reply, request

COMMAND = [sys.executable, "-m", "bustrace"]


def records(*arguments):
    ran = bustrace("decode", *arguments, "--format", "jsonl")
    assert (ran.code, ran.err) == (0, "")
    return [json.loads(line) for line in ran.out.splitlines()]


def test_a_json_line_has_the_contracts_keys(pairing):
    first = records(*pairing)[0]
    assert {key: first[key] for key in ("frame", "protocol", "sender", "type", "status", "origin")} == {
        "frame": 1,
        "protocol": "utts",
        "sender": "okc",
        "type": "pairing",
        "status": "ok",
        "origin": 1,
    }
    assert first["time"] == pytest.approx(1748872800.0, abs=1e-4)
    assert first["raw"] == "".join(pairing[0].read_text().splitlines()[0].split()[2:]).lower()
    assert (first["message"]["code"], first["message"]["name"]) == (0x6D, "init_request")


def test_idle_polling_is_folded_unless_asked(pairing):
    folded, whole = (bustrace("decode", *pairing, *flag).out for flag in ([], ["--no-fold"]))
    assert "idle frames over" in folded
    assert len(whole.splitlines()) == len(records(*pairing)) + 1 > 3 * len(folded.splitlines())


def test_verbose_puts_the_tree_beside_the_hex(station):
    lines = [
        " ".join(line.split())
        for line in bustrace("decode", *station, "-v", "--filter", "pump == 5").out.splitlines()
    ]
    assert "57 04 30 35 30 31 nozzle_id: 0501" in lines
    assert "42 01 33 connection: refused" in lines


@pytest.mark.parametrize(
    ("expression", "holds"),
    [
        (
            "sender == tim and code == 0x61",
            lambda x: x["sender"] == "tim" and (x["message"] or {}).get("code") == 97,
        ),
        ("status != ok", lambda x: x["status"] != "ok"),
        ("frame<=3 || frame = 9", lambda x: x["frame"] in (1, 2, 3, 9)),
        ("pump in (2, 3)", lambda x: x["message"] and x["message"]["fields"].get("pump") in (2, 3)),
        ("'syn99' in plate", lambda x: x["message"] and "SYN99" in x["message"]["fields"].get("plate", "")),
        ("price > 0", lambda x: x["message"] and "price" in x["message"]["fields"]),
        ("not message and type == ack", lambda x: not x["message"] and x["type"] == "ack"),
        ("time < 1748872801", lambda x: x["time"] < 1748872801),
    ],
)
def test_filters(station, expression, holds):
    expected = [record for record in records(*station) if holds(record)]
    assert records(*station, "--filter", expression) == expected
    assert expected


@pytest.mark.parametrize(
    ("expression", "words"),
    [("sendr == tim", "did you mean sender"), ("plate == 34ABC", "quote text"), ("open('x')", "cannot read")],
)
def test_a_bad_filter_is_explained(station, expression, words):
    ran = bustrace("decode", *station, "--filter", expression)
    assert (ran.code, ran.out, words in ran.err) == (2, "", True)


@pytest.mark.parametrize("start", ["14:00:17", "2025-06-02T14:00:17", "+17", "1748872817"])
def test_a_window_keeps_frame_numbers_and_state(station, start):
    expected = [each for each in records(*station) if 1748872817 <= each["time"] <= 1748872818]
    assert records(*station, "--from", start, "--to", "14:00:18") == expected


def test_keys_come_from_before_the_window(pairing):
    assert any(each["message"] for each in records(*pairing, "--from", "+5"))


@pytest.mark.parametrize(("start", "words"), [("15:00", "misses the capture"), ("noon", "is no time")])
def test_a_bad_window_is_explained(station, start, words):
    ran = bustrace("decode", *station, "--from", start)
    assert (ran.code, words in ran.err) == (2, True)


def test_csv_and_parquet_hold_the_same_frames(station, tmp_path):
    expected = records(*station)
    rows = list(csv.DictReader(io.StringIO(bustrace("decode", *station, "--format", "csv", "-v").out)))
    assert bustrace("decode", *station, "-v", "-o", tmp_path / "frames.parquet").code == 0
    table = pd.read_parquet(tmp_path / "frames.parquet")
    assert [row["raw"] for row in rows] == table["raw"].tolist() == [each["raw"] for each in expected]
    assert [float(row["time"]) for row in rows] == pytest.approx(
        [each["time"] for each in expected], abs=1e-6
    )
    assert json.loads(rows[0]["fields"]) == json.loads(table["fields"][0]) == expected[0]["message"]["fields"]


def test_an_empty_selection_still_has_its_header(station):
    assert bustrace("decode", *station, "--format", "csv", "--filter", "frame < 0").out.startswith(
        '"frame","time"'
    )


def test_a_name_is_no_formula_in_csv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "=1+1.log").write_text(request(1, 1).hex(" ") + "\n")
    (row,) = csv.DictReader(io.StringIO(bustrace("decode", "=1+1.log", "--format", "csv").out))
    assert row["source"] == "'=1+1.log"


@pytest.mark.parametrize(
    "command",
    [
        ["decode"],
        ["decode", "-v"],
        ["decode", "--format", "jsonl"],
        ["decode", "--format", "csv", "-v"],
        ["check"],
        ["check", "--format", "json"],
        ["check", "--format", "junit"],
    ],
)
def test_captured_escapes_stay_text(tmp_path, command):
    nack = message(1, 0x15, {0x61: bytes(4), 0x63: "\x1b[2J\x9b\u202e</x>".encode()})
    (tmp_path / "a.log").write_text(f"{request(1, 1).hex(' ')}\n{reply(1, 2, CLEAR, nack).hex(' ')}\n")
    text = bustrace(command[0], tmp_path / "a.log", *command[1:]).out
    assert "[2J" in text
    assert not set("\x1b\x9b\u202e") & set(text)


def test_a_closed_pipe_is_silent(station):
    process = subprocess.Popen(
        [*COMMAND, "decode", *station, "-v", "--no-fold"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    process.stdout.readline()
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 141)


def test_turkish_letters_survive_a_legacy_code_page_and_input_may_be_piped(station):
    ran = subprocess.run(
        [*COMMAND, "check", "-", *station[1:]],
        input=station[0].read_bytes(),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert ("TİM" in ran.stdout.decode(), b"\x1b" in ran.stdout, ran.stderr) == (True, False, b"")


def test_a_terminal_gets_colour():
    reader, terminal = pty.openpty()
    environment = {name: value for name, value in os.environ.items() if name != "NO_COLOR"} | {
        "TERM": "xterm"
    }
    subprocess.run([*COMMAND, "rules", "utts.link.crc"], stdout=terminal, env=environment, check=True)
    assert b"\x1b[1;31merror\x1b[0m" in os.read(reader, 4096)


def test_help_imports_nothing_heavy():
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "scapy", "construct", "rich", "plotly", "jinja2"}


@pytest.mark.parametrize("cut", [0, 3])
def test_a_password_shows_only_when_asked_even_in_a_cut_frame(tmp_path, cut):
    login = b"\xab\x1d\x00\x1a" + b"operator".ljust(20, b"\0") + b"c2VzYW1l"
    (tmp_path / "a.log").write_text(login[: len(login) - cut].hex(" "))
    for flags in [], ["--show-secrets"]:
        text = bustrace("decode", tmp_path / "a.log", "--protocol", "asist", "-v", *flags).out
        assert (b"c2VzY".hex() in "".join(text.split())) == bool(flags)
