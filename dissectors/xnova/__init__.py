"""The serial protocol of the X-NOVA motor lock."""
