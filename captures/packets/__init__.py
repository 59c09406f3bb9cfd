"""pcap and pcapng files: serial interfaces and reassembled TCP connections become links."""

from captures.packets.reading import is_packet_capture, read_packets

__all__ = ["is_packet_capture", "read_packets"]
