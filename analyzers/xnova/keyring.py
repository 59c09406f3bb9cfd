"""Choosing the secrets that open a lock's work commands. The lock's own verdict says which are right."""

from itertools import chain
from typing import NamedTuple

from analyzers.xnova.cipher import crypt, open_work
from analyzers.xnova.pairing import Keys
from dissectors.xnova.grammar import PLAINTEXTS, TICKET_SIZE, Action, Command


class Work(NamedTuple):
    """An intact work command and what surrounds it. Frames are given by position."""

    at: int
    payload: bytes
    accepted: bool
    # The last ticket before it, if the capture shows that for sure.
    ticket_at: int | None
    ticket: bytes | None


class Reading(NamedTuple):
    """A work command under a key that fits it."""

    keys: Keys
    plaintext: bytes
    identity: bytes
    ticket: bytes
    action: str | None
    wrong_identity: bool
    wrong_ticket: bool

    @property
    def sound(self) -> bool:
        return not (self.wrong_identity or self.wrong_ticket) and self.action is not None


def read_work(work: Work, keys: Keys) -> Reading | None:
    """None if the key does not fit: under another key, the two copies of the ticket differ."""
    plaintext = open_work(work.payload, keys.key)
    fields = PLAINTEXTS[Command.work].parse(plaintext).fields
    if any(fields.check):
        return None
    return Reading(
        keys,
        plaintext,
        fields.identity,
        fields.ticket,
        str(fields.action) if fields.action in Action.__members__ else None,
        wrong_identity=keys.identity not in (None, fields.identity),
        wrong_ticket=bool(work.ticket and crypt(work.ticket, keys.key)[:TICKET_SIZE] != fields.ticket),
    )


class Keyring:
    """The secrets for the work commands between two pairings."""

    def __init__(self, captured: Keys | None, given: list[Keys], works: list[Work]) -> None:
        # A secret is proven by its pairing, or by a command that the lock accepts.
        self.proven: list[Keys] = []
        self.unproven: list[Keys] = []
        # A key from the file fits the commands in part, as after a typing error.
        self.near_miss = False
        accepted = [work for work in works if work.accepted]
        for keys in dict.fromkeys([captured, *given] if captured else given):
            readings = filter(None, (read_work(work, keys) for work in accepted))
            first = next(readings, None)
            sound = first and next((each for each in chain([first], readings) if each.sound), None)
            if sound:
                self.proven.append(Keys(keys.key, sound.identity))
            elif keys is captured:
                self.proven.append(keys)
            elif first:
                self.near_miss = True
            else:
                self.unproven.append(keys)

    def read(self, work: Work) -> Reading | None:
        readings = filter(None, (read_work(work, keys) for keys in self.proven + self.unproven))
        reading = next(readings, None)
        if reading and not reading.sound and reading.keys not in self.proven:
            return next((each for each in readings if each.sound), reading)
        return reading
