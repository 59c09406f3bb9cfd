"""From the contents of pcap files to a capture."""

from collections.abc import Sequence

import numpy as np

from captures.arrays import gather
from captures.errors import InputError
from captures.model import Capture, Chunks, Clock, Link, ReadOptions, Source
from captures.packets.pcap import VARIANTS, read_pcap
from captures.packets.table import USER_LINK_TYPES


def is_packet_capture(head: bytes) -> bool:
    return head[:4] in VARIANTS


def read_packets(files: Sequence[tuple[str, bytes]], options: ReadOptions) -> Capture:
    name, content = files[0]
    file = read_pcap(name, content)
    interface, packets = file.interfaces[0], file.packets
    if interface.link_type not in USER_LINK_TYPES:
        raise InputError(f"{name} has link type {interface.link_type}; give a serial capture")
    chunks = Chunks.from_arrivals(
        gather(packets.data, packets.start, packets.length),
        packets.length,
        origin=np.arange(1, len(packets) + 1, dtype=np.int32),
        time=packets.time,
    )
    link = Link("serial", chunks, clock=Clock("host", "end", "calendar", interface.resolution))
    return Capture((Source(name, "pcap", "packet", len(content)),), (link,), file.anomalies)
