"""What a packet's code and size alone say about it, as tables for array look-up."""

from enum import IntFlag
from functools import cache

import numpy as np

from captures.arrays import Ints
from dissectors.asist.commands import MESSAGES, Forms
from dissectors.asist.forms import MOST_PARAMETERS


class Shape(IntFlag):
    FIXED = 1  # it is the one size of some form
    CLIENT = 2  # the client may send it
    DEVICE = 4  # the controller may send it
    DEFINED = 8  # the code has a layout, though maybe not of this size
    PLAUSIBLE = CLIENT | DEVICE


_CODES = 1 + max(each.code for each in MESSAGES if each.command.has_layout)
# These codes are misprinted in the reply only.
_REPLY_ONLY = {(0x07, "set_date_time"), (0x36, "get_signal_plan"), (0x10, "get_coordinated_parameters")}


@cache
def _table() -> Ints:
    """By code and by the size of the data. The last row serves all undefined codes."""
    table = np.zeros((_CODES + 1, MOST_PARAMETERS + 3), dtype=np.uint8)

    def mark(code: int, forms: Forms, side: Shape) -> None:
        for sizes in (form.sizes for form in forms):
            shape = side | Shape.FIXED if len(sizes) == 1 else side
            table[code, sizes.start + 1 : sizes.stop + 1 : sizes.step] |= int(shape)

    for code, command, _ in MESSAGES:
        if command.has_layout:
            table[code, 1:] |= int(Shape.DEFINED)
            asks, answers = (
                (Shape.DEVICE, Shape.CLIENT) if command.from_device else (Shape.CLIENT, Shape.DEVICE)
            )
            mark(code, command.reply, answers)
            if code and (code, command.name) not in _REPLY_ONLY:
                mark(code, command.request, asks)
    return table


def shape_of(code: Ints | int, size: Ints | int) -> Ints:
    """The Shape of packets whose data, the command included, has this size."""
    shapes: Ints = _table()[np.minimum(code, _CODES), np.clip(size, 0, MOST_PARAMETERS + 2)]
    return shapes
