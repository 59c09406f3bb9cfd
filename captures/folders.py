"""From files, folders and globs to a list of captures."""

import glob
from collections.abc import Iterable, Iterator
from pathlib import Path

from captures.errors import InputError

# What lies beside captures in a folder, and is none: secrets, configuration, reports and exports.
NOT_CAPTURES = {
    *(".toml", ".pem", ".der", ".key", ".p12", ".pfx", ".keylog", ".crt"),
    *(".html", ".md", ".json", ".jsonl", ".xml", ".parquet", ".png", ".pdf"),
}


def find_captures(arguments: Iterable[str], besides: Iterable[Path] = ()) -> list[str]:
    """Each capture once, in the order given. A file named outright is always taken, readable or not."""
    left_out = {path.resolve() for path in besides}
    found: dict[Path, str] = {}
    for argument in arguments:
        path = Path(argument)
        # A Windows shell leaves globs to the program.
        is_glob = glob.has_magic(argument) and not path.exists()
        if argument == "-" or not (is_glob or path.is_dir()):
            found.setdefault(path.absolute(), argument)
            continue
        matches = sorted(map(Path, glob.glob(argument, recursive=True))) if is_glob else [path]  # noqa: PTH207
        files = [file for match in matches for file in _files_in(match) if file.resolve() not in left_out]
        if not files:
            raise InputError(f"{argument} {'matches' if is_glob else 'holds'} no capture; check the path")
        for file in files:
            found.setdefault(file.absolute(), str(file))
    return list(found.values())


def _files_in(path: Path) -> Iterator[Path]:
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        hidden = any(part.startswith(".") for part in file.relative_to(path).parts)
        if file.is_file() and not hidden and file.suffix.lower() not in NOT_CAPTURES:
            yield file
