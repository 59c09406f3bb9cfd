"""Colour for terminals. Captured text is made printable before it gets here."""

from dataclasses import dataclass

_CODES = {
    "bold": "1",
    "dim": "2",
    "error": "1;31",
    "fail": "1;31",
    "unreadable": "1;31",
    "warning": "33",
    "inconclusive": "1;33",
    "pass": "1;32",
    "info": "36",
}


@dataclass(frozen=True)
class Style:
    colour: bool = False
    width: int = 110

    def __call__(self, kind: str, text: str) -> str:
        return f"\x1b[{_CODES[kind]}m{text}\x1b[0m" if self.colour and text else text
