"""Sizes past which an input is refused. docs/limits.md explains them."""

MAX_INPUT_BYTES = 4 << 30  # one file, after decompression
MAX_EXPANSION = 250  # decompressed size over compressed size, once past EXPANSION_ALLOWANCE
EXPANSION_ALLOWANCE = 64 << 20
MAX_LINE_CHARACTERS = 16 << 20
MAX_BLOCK_BYTES = 16 << 20  # one pcap record or pcapng block
MAX_BUFFERED_TCP_BYTES = 1 << 30  # one direction of one connection
MAX_CONNECTIONS = 200_000
MAX_SETTINGS_BYTES = 64 << 20  # a secrets or config file
