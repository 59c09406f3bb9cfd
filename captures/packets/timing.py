"""What the stamps of a run of packets are worth."""

import numpy as np

from captures.arrays import Ints, last_true
from captures.model import NO_TIME, SECOND, Anomaly, Clock
from captures.packets.anomalies import listed
from captures.packets.table import Packets


def with_blanks_filled(time: Ints) -> Ints:
    """Packets without a stamp take the one before, or the first there is."""
    known = time != NO_TIME
    if known.all() or not known.any():
        return time
    filled: Ints = time[np.maximum(last_true(known), known.argmax())]
    return filled


def host_clock(time: Ints, resolution: int) -> Clock:
    """The clock behind these stamps, whose file format counts in steps of `resolution`."""
    # Converters write zeros for want of a time.
    if len(time) and (time[0] == NO_TIME or (len(time) > 1 and not time.any())):
        return Clock()
    # Some sniffers fill in whole seconds only; several packets sharing one gives them away.
    sample = time[:4096]
    if len(sample) >= 8 and not (sample % SECOND).any() and (sample[1:] == sample[:-1]).any():
        resolution = max(resolution, SECOND)
    return Clock("host", "end", "calendar", resolution)


def steps_back(packets: Packets, rows: Ints, previous: Ints) -> list[Anomaly]:
    """An anomaly for each of `rows`, which are stamped earlier than the packets at `previous`."""

    def describe(index: int) -> Anomaly:
        row = rows[index]
        seconds = (int(packets.time[previous[index]]) - int(packets.time[row])) / SECOND
        summary = f"time steps back by {seconds:.9f}".rstrip("0").rstrip(".") + " s"
        return packets.anomaly("clock", summary, row)

    return listed(np.arange(len(rows)), describe)
