"""The scapy layers of every protocol."""

from dissectors.utts.layers import UttsFrame, UttsMessage

__all__ = ["UttsFrame", "UttsMessage"]
