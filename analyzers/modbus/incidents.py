"""What the findings add up to: a unit that stopped answering, or one that keeps refusing."""

from collections import defaultdict

import numpy as np

from analyzers.audit import Audit, Exchanges, Outcome
from analyzers.modbus.rules import EXCEPTION, NO_REPLY, function_words, refusal_reason, unit_name
from analyzers.wording import duration, plural, sentence
from captures.arrays import Ints, changes, shifted
from dissectors.modbus.dissector import EXCEPTION_TYPE

# Fewer misses or refusals than this are single events, not a state of the unit.
REPEATED = 3


def _server_keys(audit: Audit, rows: Ints) -> Ints:
    """One number for each unit of each line or TCP server, whichever connection reaches it."""
    places: dict[object, int] = {}
    place = [
        places.setdefault(link.connection.server if link.connection else index, index)
        for index, link in enumerate(audit.frames.links)
    ]
    keys: Ints = np.array(place, dtype=np.int32)[audit.frames.link[rows]] << 8
    return keys | audit.frames.columns["unit"][rows]


def _over(audit: Audit, rows: list[int]) -> str:
    first, last = audit.time(rows[0]), audit.time(rows[-1])
    return (
        f" over {duration(last - first)}" if first is not None and last is not None and last > first else ""
    )


def tell_silences(audit: Audit, exchanges: Exchanges) -> None:
    if not (exchanges.outcome == Outcome.UNANSWERED).any():
        return
    told = (exchanges.outcome <= Outcome.UNANSWERED) & audit.frames.intact[exchanges.request]
    request, silent = exchanges.request[told], exchanges.outcome[told] == Outcome.UNANSWERED
    key = _server_keys(audit, request)
    order = np.lexsort((request, key))
    request, silent, first = request[order], silent[order], changes(key[order])
    last, begins = shifted(first, -1, True), first | changes(silent)
    starts, ends = np.flatnonzero(begins & silent), np.flatnonzero(shifted(begins, -1, True) & silent)
    others_answer = not silent.all()
    misses: defaultdict[int, list[int]] = defaultdict(list)
    for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
        rows = request[start : end + 1].tolist()
        if len(rows) < REPEATED:
            misses[key[order[start]]] += rows
            continue
        unit, count = unit_name(audit, rows[0]), f"{plural(len(rows), 'request')}{_over(audit, rows)}"
        if first[start] and last[end]:
            summary = f"{unit} never answered: it was sent {count}"
            cause = "It is off or disconnected, or has another address or other line settings."
            cause += "" if others_answer else " No unit answered, so the tap may hear the client only."
        else:
            summary = f"{unit} {'was not' if first[start] else 'stopped'} answering: it missed {count}"
            summary += ", up to the end of the capture" if last[end] else ", and then answered again"
            cause = "It lost power or its connection, or it restarted."
        _tell_silence(audit, "unit_silent", rows, summary, cause)
    for rows in misses.values():
        summary = (
            f"{unit_name(audit, rows[0])} left {plural(len(rows), 'request')} unanswered{_over(audit, rows)}"
        )
        cause = "The unit was busy or heard the request damaged, or the sniffer missed the reply."
        _tell_silence(audit, "missed_replies", rows, summary, cause)


def _tell_silence(audit: Audit, kind: str, rows: list[int], summary: str, cause: str) -> None:
    audit.incident(
        kind,
        "error",
        rows,
        sentence(summary),
        consequence="The client got no data and no confirmation for these requests.",
        likely_cause=cause,
        blame="server",
        explains=(NO_REPLY,),
    )


def tell_refusals(audit: Audit) -> None:
    refusals = np.flatnonzero(audit.frames.type == EXCEPTION_TYPE)
    groups: defaultdict[tuple[int, str, str], list[int]] = defaultdict(list)
    for row, key in zip(refusals.tolist(), _server_keys(audit, refusals).tolist(), strict=True):
        groups[key, function_words(audit, row), refusal_reason(audit, row)].append(row)
    for (_, function, reason), rows in groups.items():
        if len(rows) >= REPEATED:
            summary = f"{unit_name(audit, rows[0])} refused {function} {plural(len(rows), 'time')}"
            cause = "The client asks for something that this device does not have or allow."
            audit.incident(
                "repeated_exceptions",
                "warning",
                rows,
                sentence(f"{summary}{_over(audit, rows)}: {reason}"),
                likely_cause=cause if reason.startswith("illegal") else None,
                explains=(EXCEPTION,),
            )
