"""Reading small files that people edit: secrets and configuration."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from captures.errors import InputError
from captures.limits import MAX_SETTINGS_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_settings_file(path: Path, kind: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_SETTINGS_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the {kind} file {path}: {error.strerror}; check the path") from None
    if len(content) > MAX_SETTINGS_BYTES:
        raise InputError(
            f"the {kind} file {path} is over {MAX_SETTINGS_BYTES >> 20} MiB; is it the right file?"
        )
    return content


def decode_settings(content: bytes) -> str:
    """Text as Notepad or PowerShell may have saved it, with plain line ends."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1254", errors="replace")
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    # Pasting from a ticket or a chat brings code fences and no-break spaces along.
    return re.sub(r"(?m)^```\w*$", "", text).replace("\xa0", " ")


def parse_toml(text: str, name: str, remedy: str) -> dict[str, Any]:
    """Errors give the place but never the text, which may be a key."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r" \(at [\w ,]+\)$", str(error))
        raise InputError(f"{name} is not valid TOML{place[0] if place else ''}; {remedy}") from None


def refuse_newer(version: object, supported: int, name: str) -> None:
    if not isinstance(version, int) or not 1 <= version <= supported:
        raise InputError(
            f"{name} is not in format version {supported}; upgrade bustrace, or correct its `version`"
        )
