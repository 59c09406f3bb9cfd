"""`python -m benchmarks FOLDER` makes the captures there once, times each job, and prints a table."""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from bustrace.samples import sample

BUSTRACE = str(Path(sys.executable).with_name("bustrace"))
MODBUS_RTU = (
    "-o",
    'uat:user_dlts:"User 0 (DLT=147)","mbrtu","0","","0",""',
    "-o",
    "mbrtu.crc_verification:TRUE",
)
EXPERT = "-q", "-z", "expert"
FIELDS = "frame.time_epoch", "mbrtu.unit_id", "modbus.func_code", "mbrtu.crc16.status"
Command = Sequence[str | Path]


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def cost_of(command: Command) -> Cost:
    """Wall time and peak memory of the whole process."""
    began = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    # Damaged captures fail the check; anything else means the job was not done.
    if process.returncode > ("damaged" in str(command)):
        raise SystemExit(f"exit code {process.returncode} from {command}")
    return Cost(time.perf_counter() - began, usage.ru_maxrss / 1000)


def jobs(folder: Path, frames: int) -> dict[str, Command]:
    def check(name: str, secrets: str | None = None) -> Command:
        opening: Command = ["--secrets", folder / f"{secrets}.secrets"] if secrets else []
        return [BUSTRACE, "check", folder / name, *opening]

    modbus, utts, tenth, tls = f"modbus-{frames}", f"utts-{frames}", frames // 10, f"utts-tls-{frames // 10}"
    tshark: Command = ["tshark", "-r", folder / f"{modbus}.pcap", *MODBUS_RTU]
    baseline = sys.executable, "-m", "benchmarks.baselines"
    shipped = sample("utts-pairing.log"), "--secrets", sample("utts-tim-key.pem")
    return {
        "tshark expert, Modbus": [*tshark, *EXPERT],
        "check, Modbus": check(f"{modbus}.pcap"),
        "check, Modbus, damaged": check(f"{modbus}-damaged.pcap"),
        "check, Modbus, USB reads": check(f"{modbus}-usb.pcap"),
        "check, Modbus, tenfold": check(f"modbus-{frames * 10}.pcap"),
        "tshark fields, Modbus": [
            *tshark,
            "-T",
            "fields",
            *(word for each in FIELDS for word in ("-e", each)),
        ],
        "decode to CSV, Modbus": [BUSTRACE, "decode", folder / f"{modbus}.pcap", "--format", "csv"],
        "check, UTTS": check(f"{utts}.pcap", utts),
        "check, UTTS, hex log": check(f"{utts}-hex.log", utts),
        "check, UTTS, damaged": check(f"{utts}-damaged.pcap", utts),
        "check, UTTS, USB reads": check(f"{utts}-usb.pcap", utts),
        "check, UTTS, half": check(f"utts-{frames // 2}.pcap", f"utts-{frames // 2}"),
        "check, UTTS, a tenth": check(f"utts-{tenth}.pcap", f"utts-{tenth}"),
        "construct loop, UTTS, a tenth": [*baseline, "construct", folder / f"utts-{tenth}.pcap"],
        "scapy loop, UTTS, a tenth": [*baseline, "scapy", folder / f"utts-{tenth}.pcap"],
        "tshark expert, TLS": [
            *("tshark", "-r", folder / f"{tls}.pcap", "-d", "tcp.port==8000,tls"),
            *("-o", f"tls.keylog_file:{folder / tls}.secrets", *EXPERT),
        ],
        "check, TLS": check(f"{tls}.pcap", tls),
        "--help": [BUSTRACE, "--help"],
        "check, a sample": [BUSTRACE, "check", *shipped],
    }


# Each job's yardstick, and the most that its time may be of that one's.
TARGETS = {
    "check, Modbus": ("tshark expert, Modbus", 0.67),
    "decode to CSV, Modbus": ("tshark fields, Modbus", 0.25),
    "check, UTTS": ("tshark expert, Modbus", 1.0),
    "check, UTTS, hex log": ("tshark expert, Modbus", 1.5),
    "check, Modbus, tenfold": ("check, Modbus", 11.0),
    **{
        f"check, {name}, {kind}": (f"check, {name}", 2.0)
        for name in ("Modbus", "UTTS")
        for kind in ("damaged", "USB reads")
    },
}


def table(costs: dict[str, list[Cost]]) -> Iterator[str]:
    median = {name: statistics.median(cost.seconds for cost in runs) for name, runs in costs.items()}
    yield "| Job | Seconds | Range | MB | Against | Ratio | Target |"
    yield "|---|--:|--:|--:|---|--:|---|"
    for name, runs in costs.items():
        cells = [
            name,
            f"{median[name]:.2f}",
            f"{min(runs).seconds:.2f}–{max(runs).seconds:.2f}",
            f"{max(cost.megabytes for cost in runs):.0f}",
            "",
            "",
            "",
        ]
        yardstick, target = TARGETS.get(name, ("", 0))
        if yardstick in median:
            ratio = median[name] / median[yardstick]
            cells[4:] = yardstick, f"{ratio:.2f}", f"{target}, {'met' if ratio <= target else '**missed**'}"
        yield "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--frames", type=int, default=2_000_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--only", default="", help="only the jobs with this in their name")
    options = parser.parse_args()
    # In a process of its own, since a child's peak memory starts from its parent's.
    subprocess.run(
        [sys.executable, "-m", "benchmarks.inputs", options.folder, str(options.frames)], check=True
    )
    chosen = {name: job for name, job in jobs(options.folder, options.frames).items() if options.only in name}
    costs: dict[str, list[Cost]] = {name: [] for name in chosen}
    # Round by round, so that a slow spell of the machine falls on all jobs alike.
    for _ in range(options.runs):
        for name, command in chosen.items():
            costs[name].append(cost_of(command))
    print(*table(costs), sep="\n")


if __name__ == "__main__":
    main()
