"""Wording and rationing of what is wrong with a packet capture."""

from collections.abc import Callable

from captures.arrays import Ints
from captures.model import Anomaly

# A capture with a short snap length has a gap in every packet.
MOST_LISTED = 1000


def listed(rows: Ints, describe: Callable[[int], Anomaly]) -> list[Anomaly]:
    """An anomaly per row, up to MOST_LISTED, then one that counts the rest."""
    anomalies = [describe(row) for row in rows[: MOST_LISTED + 1].tolist()]
    if len(rows) > MOST_LISTED:
        last = anomalies.pop()
        summary = f"{last.summary}; {len(rows) - MOST_LISTED - 1} more like it are not listed"
        anomalies.append(Anomaly(last.kind, summary, last.origin, last.source))
    return anomalies


def counted(count: int, unit: str) -> str:
    return f"{count} {unit}" if count == 1 else f"{count} {unit}s"


def cut_short(packets_read: int) -> Anomaly:
    summary = f"the file is cut short; {counted(packets_read, 'packet')} came before the cut"
    return Anomaly("truncated", summary, packets_read or None)


def damaged(packets_read: int, at: int, size: int, cause: str) -> Anomaly:
    summary = (
        f"the file is damaged at byte {at} ({cause}); {counted(packets_read, 'packet')} came before it "
        f"and the remaining {counted(size - at, 'byte')} could not be read"
    )
    return Anomaly("truncated", summary, packets_read or None)
