"""The commands that write files: keys, convert and simulate."""

import json
import resource
import shutil
import subprocess
import sys
import tomllib

import pytest

from bustrace import sample
from tests.support import SAMPLES, bustrace
from tests.tools import require
from tests.utts.bus import reply, request


def frames(*arguments):
    rows = map(json.loads, bustrace("decode", *arguments, "--format", "jsonl").out.splitlines())
    return [
        (
            row["raw"],
            row["status"],
            row["sender"],
            row["message"],
            pytest.approx(row["time"], abs=1e-5, rel=0),
        )
        for row in rows
    ]


def test_derived_keys_open_a_later_capture(pairing, tmp_path):
    keys, later = tmp_path / "keys.toml", tmp_path / "later.log"
    assert bustrace("keys", *pairing, "-o", keys).code == 0
    assert keys.stat().st_mode & 0o777 == 0o600
    later.write_text("".join(pairing[0].read_text().splitlines(keepends=True)[40:]))
    assert [bustrace("check", later, "--secrets", each).code for each in (keys, pairing[2])] == [0, 3]


def test_keys_are_printed_only_when_asked(pairing):
    (entry,) = tomllib.loads(bustrace("keys", *pairing, "--show-secrets").out)["utts"]
    assert bustrace("keys", *pairing).code == 2
    for command in ["decode", "-v"], ["decode", "--format", "jsonl"], ["check", "--format", "json"]:
        text = bustrace(*command, *pairing).out.replace(" ", "")
        assert not any(entry[name] in text for name in ("tim_key", "okc_key", "tim_iv", "okc_iv"))


def test_keys_needs_a_pairing(station, tmp_path):
    ran = bustrace("keys", *station, "-o", tmp_path / "keys.toml")
    assert (ran.code, "no pairing" in ran.err, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize("name", SAMPLES)
def test_a_pcapng_export_reads_back_to_the_same_frames(name, tmp_path):
    secrets = ["--secrets", sample(SAMPLES[name])] if SAMPLES[name] else []
    assert bustrace("convert", sample(name), *secrets, "-o", tmp_path / "out.pcapng").code == 0
    before, after = frames(sample(name), *secrets), frames(tmp_path / "out.pcapng", *secrets)
    assert len(before) > 10
    assert [row[:4] for row in after] == [row[:4] for row in before]
    assert all(new[4].expected == old[4] for new, old in zip(after, before, strict=True))
    rules = [
        {
            each["rule"]
            for each in json.loads(bustrace("check", path, *secrets, "--format", "json").out)["captures"][0][
                "findings"
            ]
        }
        for path in (sample(name), tmp_path / "out.pcapng")
    ]
    assert rules[0] == rules[1]


def test_an_export_of_usb_reads_invents_no_timing_fault(tmp_path):
    talk = request(1, 9), reply(1, 10) + request(2, 10), reply(2, 11)
    (tmp_path / "in.log").write_text(
        "".join(f"10:00:00.{count}00 {data.hex(' ')}\n" for count, data in enumerate(talk))
    )
    bustrace("convert", tmp_path / "in.log", "-o", tmp_path / "out.pcapng")
    assert bustrace("check", tmp_path / "out.pcapng").code == 0


def test_tshark_sees_a_packet_per_frame_with_direction_and_comments(station, tmp_path):
    bustrace("convert", *station, "-o", tmp_path / "out.pcapng")
    fields = ["-e", "frame.packet_flags_direction", "-e", "data.data", "-e", "frame.comment"]
    command = [require("tshark"), "-r", tmp_path / "out.pcapng", "-T", "fields", *fields]
    rows = [
        line.split("\t")
        for line in subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    ]
    assert [(int(flag, 16), raw) for flag, raw, _ in rows] == [
        ({"okc": 2, "tim": 1}[each[2]], each[0]) for each in frames(*station)
    ]
    assert "update_rtc datetime=2025-06-02T14:00:00" in rows[0][2]
    assert sum("error utts.status.silence" in comment for _, _, comment in rows) == 1


@pytest.mark.parametrize("name", ["out.log", "out.bin", "out.pcap", "out.pcapng"])
def test_an_unknown_protocol_converts_too(tmp_path, name):
    (tmp_path / "in.txt").write_text("12:00:00.100 TX 46 B9 6A\n12:00:00.150 RX 7F 16\n")
    assert bustrace("convert", tmp_path / "in.txt", "-o", tmp_path / name).code == 0
    assert bustrace("convert", tmp_path / name, "--format", "raw").output == bytes.fromhex("46b96a7f16")


@pytest.mark.parametrize("command", ["decode", "check", "report", "convert", "keys"])
def test_no_input_is_overwritten(pairing, tmp_path, command):
    capture, key = (shutil.copy(path, tmp_path) for path in pairing[::2])
    (tmp_path / "alias").symlink_to(capture)
    for output in capture, key, tmp_path / "alias":
        ran = bustrace(command, capture, "--secrets", key, "-o", output)
        assert (ran.code, "also an input" in ran.err) == (2, True)


def test_an_unwritable_path_is_explained(station, tmp_path):
    ran = bustrace("decode", *station, "-o", tmp_path / "missing" / "out.txt")
    assert (ran.code, "cannot write" in ran.err) == (2, True)


@pytest.mark.parametrize(
    ("command", "name"),
    [("decode", "out.jsonl"), ("decode", "out.parquet"), ("report", "out.html"), ("convert", "out.pcapng")],
)
def test_a_full_disk_leaves_the_old_output_and_no_half_one(station, tmp_path, command, name):
    (tmp_path / name).write_text("old")
    ran = subprocess.run(
        [sys.executable, "-B", "-m", "bustrace", command, *station, "-o", tmp_path / name],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096)),
    )
    assert (ran.returncode, ran.stderr.count("\n"), "cannot write" in ran.stderr) == (2, 1, True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "old")]


@pytest.mark.parametrize("protocol", ["utts", "asist", "xnova", "tokenbus", "modbus"])
def test_the_seed_settles_a_simulation(protocol):
    first, again, other = (bustrace("simulate", protocol, "--seed", seed).output for seed in (4, 4, 5))
    assert first == again != other


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--fault", "gremlin"], "--list-faults"),
        (["--fault", "crc", "--transport", "tcp"], "one transport"),
        (["morse"], "choose from"),
    ],
)
def test_an_impossible_simulation_is_explained(arguments, words):
    ran = bustrace("simulate", *arguments)
    assert (ran.code, words in ran.err) == (2, True)
