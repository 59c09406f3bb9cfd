"""The grammar's layouts as array expressions.

Offsets point at a unit byte and sizes count from there to the end of the PDU, so RTU and TCP share them.
"""

import numpy as np

from captures.arrays import Bytes, Flags, Ints, blocks, read_uint
from dissectors.modbus.grammar import CLIENT, EXCEPTION, HEADER, LAYOUTS, SERVER, Function, extent

HEADER_SIZE: int = HEADER.sizeof()
# Bits that say whose layout a frame has. A vendor's has neither.
REQUEST, REPLY = 1 << CLIENT, 1 << SERVER

# By sender and function code. A size of 0 means that there is no such layout.
_FIXED, _ITEM = np.zeros((2, 2, 256), dtype=np.int16)
for _code, _layouts in LAYOUTS.items():
    for _sender, _layout in enumerate(_layouts):
        if _layout:
            _extent = extent(_layout)
            _FIXED[_sender, _code], _ITEM[_sender, _code] = HEADER_SIZE + _extent.fixed, _extent.item
# The sizes that are fixed, and the functions by the place where they can have a byte count.
FIXED_SIZES: list[int] = sorted(set(_FIXED[(_FIXED > 0) & (_ITEM == 0)].tolist()))
COUNT_PLACES: dict[int, list[int]] = {
    size - 1: np.nonzero((size == _FIXED) & (_ITEM > 0))[1].tolist()
    for size in sorted(set(_FIXED[_ITEM > 0].tolist()))
}
# The size by sender, function code and the last fixed byte. A count is of whole items, and at least one.
_SIZES = np.repeat(_FIXED[..., None], 256, axis=2)
_COUNT = np.arange(256)
_SIZES[_ITEM > 0] = (_SIZES[_ITEM > 0] + _COUNT) * ((_COUNT > 0) & (_COUNT % _ITEM[_ITEM > 0, None] == 0))


def _function_set(*functions: int) -> Flags:
    return np.isin(np.arange(256), functions)


STANDARD = _function_set(*Function)
READS_BITS = _function_set(Function.read_coils, Function.read_discrete_inputs)
READS = STANDARD & (_ITEM[SERVER] > 0)
# The reply is a copy of the request.
COPIED = _function_set(Function.write_single_coil, Function.write_single_register)
_MOST_ITEMS = np.zeros(256, dtype=np.int32)
for _code in np.flatnonzero(STANDARD & ~COPIED).tolist():
    _MOST_ITEMS[_code] = LAYOUTS[_code][CLIENT].subcons[1].limits[-1]  # type: ignore[union-attr]


def function_at(data: Bytes, start: Ints) -> Bytes:
    return data.take(start + 1, mode="clip")


def header_at(data: Bytes, start: Ints) -> Ints:
    """Unit and function as one number, the same for a request and for its refusal."""
    return read_uint(data, start, HEADER_SIZE) & ~EXCEPTION


def stated_size(data: Bytes, start: Ints, sender: int) -> Ints:
    """The size that the sender's layout gives each frame, or 0 if it has none that could be meant."""
    function = function_at(data, start).astype(np.intp)
    count = data.take(start + (_FIXED[sender] - 1).take(function), mode="clip")
    size: Ints = _SIZES[sender].take(function << 8 | count)
    return size


def shapes(data: Bytes, start: Ints, size: Ints) -> Ints:
    """REQUEST, REPLY, both or neither."""
    shape = np.zeros(len(start), dtype=np.int8)
    for block in blocks(len(start)):
        for sender in CLIENT, SERVER:
            stated = stated_size(data, start[block], sender)
            shape[block] |= ((stated == size[block]) & (stated > 0)).view(np.int8) << sender
    return shape


def quantity_at(data: Bytes, start: Ints) -> Ints:
    return read_uint(data, start + 4, 2)


def quantity_allowed(data: Bytes, start: Ints) -> Flags:
    quantity = quantity_at(data, start)
    allowed: Flags = (quantity > 0) & (quantity <= _MOST_ITEMS[function_at(data, start)])
    return allowed


def bytes_due(data: Bytes, request: Ints) -> Ints:
    """The byte count that answers each read request."""
    quantity = quantity_at(data, request)
    return np.where(READS_BITS[function_at(data, request)], (quantity + 7) >> 3, 2 * quantity)


def body_answers(data: Bytes, request: Ints, reply: Ints) -> Flags:
    """Whether a read's reply has the size asked for, and a write's repeats the address and what follows."""
    answers: Flags = bytes_due(data, request) == data.take(reply + 2, mode="clip")
    writes = np.flatnonzero(~READS[function_at(data, request)])
    answers[writes] = read_uint(data, request[writes] + 2, 4) == read_uint(data, reply[writes] + 2, 4)
    return answers
