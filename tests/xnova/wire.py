"""X-NOVA frames written out from the specification, without the product's grammar or cipher."""

from functools import reduce
from operator import xor

from tests.support import analysed, on_the_line

FIXED = bytes.fromhex("56 1E 14 53 50 70 88 E3 B6 20 FA 45 BC 89 24 ED")
KEY, IDENTITY = bytes(range(0xA0, 0xB0)), bytes.fromhex("c1d2e3f405162738")
SECRETS = f'[[xnova]]\nkey = "{KEY.hex()}"\nidentity = "{IDENTITY.hex()}"\n'

STATUS, ASK_KEY, ASK_TICKET, ASK_INFORMATION = (
    "AA5501020000FC",
    "AA5502020000FF",
    "AA5504020000F9",
    "AA5508020000F5",
)
KEY_REFUSED, IDENTITY_ACCEPTED, IDENTITY_REFUSED = "AA55020200FF00", "AA5503020000FE", "AA55030200FF01"
WORK_ACCEPTED, WORK_REFUSED, DEBUG_OPEN = "AA5505020000F8", "AA55050200FF07", "AA5506020000FB"
WAKE = ("00", 80)


def frame(command, payload):
    body = bytes([0xAA, 0x55, command, len(payload), *payload])
    return body + bytes([reduce(xor, body)])


def mixed(*parts):
    return bytes(reduce(xor, column) for column in zip(*parts, strict=True))


def exchange(request, answer):
    return request, 30, answer, 80


def status(state):
    return exchange(STATUS, frame(1, [0, state]))


def information(voltage=b"\xc1\x03", firmware=b"EL20103F-01"):
    return exchange(ASK_INFORMATION, frame(8, voltage + bytes(3) + firmware))


def new_key(key=KEY):
    return exchange(ASK_KEY, frame(2, mixed(key, FIXED)))


def identify(key=KEY, answer=IDENTITY_ACCEPTED):
    return exchange(frame(3, mixed(IDENTITY + b"whatever", key)), answer)


def ticket(number, key=KEY):
    return exchange(ASK_TICKET, frame(4, mixed(bytes([number, 2, 3, 4]) + b"random bytes", key)))


def work(number, action=1, answer=WORK_ACCEPTED, identity=IDENTITY, key=KEY):
    payload = mixed(bytes([number, 2, 3, 4]) * 4, identity + bytes(7) + bytes([action]), key)
    return exchange(frame(5, payload), answer)


PAIRING = (*WAKE, *new_key(), *identify())


def checked(*steps, secrets="", config=None):
    return analysed(on_the_line(*steps, baud=19200, secrets=secrets), config=config, protocol="xnova")


def senders(analysis):
    """A letter for each row: m, l, or e for an echo and ? for what has no sender."""
    frames = analysis.sections[0].frames
    return "".join(
        "e" if status == 4 else "ml?"[sender]
        for sender, status in zip(frames.sender, frames.status, strict=True)
    )


def values(analysis, number):
    return analysis.sections[0].audit.values(number - 1)
