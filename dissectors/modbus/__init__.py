"""Modbus RTU and Modbus/TCP: grammars, framing and who sent what."""
