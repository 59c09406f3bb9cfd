"""The exchange around an incident, as the steps of a sequence diagram."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from analyzers.analysis import Analysis, Section
from analyzers.reports.postmortem.evidence import Note, frame_title, sender_name
from analyzers.wording import duration, moment, plural
from captures.arrays import Flags
from dissectors.frames import UNKNOWN

BEFORE, AFTER = 2, 2
# How many rows away a neighbour on the same link is looked for.
REACH = 200


class Step(NamedTuple):
    kind: Literal["right", "left", "unknown", "skipped"]
    label: str
    frame: int | None = None
    when: str = ""
    is_evidence: bool = False
    notes: Sequence[Note] = ()


class Diagram(NamedTuple):
    """The dissector's first sender stands on the left, and all others on the right."""

    left: str
    right: str
    steps: list[Step]


def diagram(analysis: Analysis, evidence: Sequence[int], notes: Callable[[int], list[Note]]) -> Diagram:
    located = [analysis.locate(number) for number in evidence]
    section = located[0][0]
    rows = sorted(row for owner, row in located if owner is section)
    frames, audit = section.frames, section.audit
    links = np.unique(frames.chunks.link[frames.first_chunk[rows]])

    def on_links(start: int, end: int) -> Flags:
        if len(links) == len(frames.links):
            return np.ones(len(frames.first_chunk[start:end]), dtype=np.bool_)
        return np.isin(frames.chunks.link[frames.first_chunk[start:end]], links)

    start, end = max(rows[0] - REACH, 0), rows[-1] + 1
    before = (start + np.flatnonzero(on_links(start, rows[0])))[-BEFORE:]
    after = (end + np.flatnonzero(on_links(end, end + REACH)))[:AFTER]
    names = [section.protocol.device_names.get(each, each) for each in audit.dissector.senders]

    def step(row: int) -> Step:
        sender, number, label = int(frames.sender[row]), audit.number(row), frame_title(section, row)
        if sender > 0 and len(names) > 2:
            label = f"{sender_name(section, row)}: {label}"
        kind: Literal["right", "left", "unknown"] = (
            "unknown" if sender == UNKNOWN else "left" if sender else "right"
        )
        return Step(kind, label, number, moment(audit.time(row), analysis.clock), row in rows, notes(number))

    shown = [*before.tolist(), *rows, *after.tolist()]
    steps = [step(shown[0])]
    for earlier, row in pairwise(shown):
        between = on_links(earlier + 1, row)
        if np.count_nonzero(between) == 1:
            steps.append(step(earlier + 1 + int(between.argmax())))
        elif between.any():
            steps.append(_skipped(section, earlier, row, between))
        steps.append(step(row))
    return Diagram(names[0], names[1] if len(names) == 2 else "others", steps)


def _skipped(section: Section, earlier: int, later: int, between: Flags) -> Step:
    label = plural(np.count_nonzero(between), "frame")
    begin, end = section.audit.time(earlier), section.audit.time(later)
    if begin is not None and end is not None:
        label += f" in {duration(end - begin)}"
    senders = section.frames.sender[earlier + 1 : later][between]
    if senders.min() == senders.max() != UNKNOWN:
        label += f", all from the {sender_name(section, earlier + 1 + int(between.argmax()))}"
    return Step("skipped", label)
