"""The protocols that bustrace knows: its own, and those that other packages register."""

from functools import cache
from importlib.metadata import entry_points

from analyzers.analysis import COMMON_RULES
from analyzers.protocol import Protocol
from analyzers.rules import Rule
from analyzers.utts import UTTS
from captures.errors import InputError

BUILT_IN = (UTTS,)
ENTRY_POINT_GROUP = "bustrace.protocols"


@cache
def protocols() -> tuple[Protocol, ...]:
    found = {protocol.name: protocol for protocol in BUILT_IN}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            protocol = entry.load()
        except Exception as error:
            raise InputError(
                f"the protocol plug-in {entry.value} failed to load ({error}); mend or uninstall it"
            ) from error
        if not isinstance(protocol, Protocol) or protocol.name in found:
            raise InputError(
                f"the plug-in {entry.value} is no Protocol with a name of its own; mend or uninstall it"
            )
        found[protocol.name] = protocol
    return tuple(found.values())


def protocol_named(name: str) -> Protocol:
    for protocol in protocols():
        if protocol.name == name:
            return protocol
    raise InputError(
        f"there is no protocol {name!r}; choose from {', '.join(each.name for each in protocols())}"
    )


def all_rules() -> list[Rule]:
    return list(
        dict.fromkeys([*(rule for protocol in protocols() for rule in protocol.rules), *COMMON_RULES])
    )
