"""The scapy layers of every protocol."""

from dissectors.asist.layers import AsistPacket
from dissectors.modbus.layers import ModbusRtu, ModbusTcp
from dissectors.tokenbus.layers import TokenBusPacket, TokenBusReply
from dissectors.utts.layers import UttsFrame, UttsMessage
from dissectors.xnova.layers import XnovaFrame, XnovaWake

__all__ = [
    "AsistPacket",
    "ModbusRtu",
    "ModbusTcp",
    "TokenBusPacket",
    "TokenBusReply",
    "UttsFrame",
    "UttsMessage",
    "XnovaFrame",
    "XnovaWake",
]
