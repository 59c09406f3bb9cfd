"""Bytes to frames and fields: the shared framing code, and a subpackage per protocol."""
