"""What users stored with a release opens, whole, in every later one. The files are synthetic."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pyarrow import parquet

import bustrace
from bustrace.secrets import load_secrets

VERSION_1 = Path(__file__).parent / "stored" / "1"


@pytest.fixture(scope="module")
def serial():
    files = {name: VERSION_1 / f"{name}.toml" for name in ("secrets", "config")}
    return bustrace.load(VERSION_1 / "serial.pcapng", **files)


def test_a_serial_export_opens_with_its_secrets_and_configuration(serial):
    assert (serial.verdict, len(serial), serial.summary()["input"]["tolerance_ms"]) == ("pass", 12, 2.5)
    assert serial.frame(1).fields == {"datetime": "2025-06-02T14:00:00"}
    assert serial.frame(1).record["time"] == pytest.approx(1748872800, abs=1e-5, rel=0)


def test_the_locks_entry_still_opens():
    (entry,) = load_secrets([VERSION_1 / "secrets.toml"]).of("xnova")
    assert (entry["key"].hex(), entry["identity"].hex()) == (
        "a3d811736110e5781bcccea696762e61",
        "c4bb86c3d1c42710",
    )


def test_a_decrypted_export_is_still_known_as_one():
    trace = bustrace.load(VERSION_1 / "decrypted.pcapng")
    assert (trace.verdict, trace.fuellings["outcome"].tolist()) == ("pass", ["reported"])


def test_a_parquet_export_has_todays_columns_and_types(serial):
    path = VERSION_1 / "frames.parquet"
    stored = pd.read_parquet(path)
    assert parquet.read_schema(path).metadata[b"bustrace.format_version"] == b"1"
    assert json.loads(stored.pop("fields")[0]) == serial.frame(1).fields
    assert set(stored) <= set(serial.frames)
    for column in "frame", "time", "sender", "type", "status", "raw", "okc_id":
        assert stored[column].tolist() == serial.frames[column].tolist()
