"""Writing a file so that it appears whole or not at all."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from captures.errors import InputError


def refuse_overwriting(path: Path, inputs: Iterable[str | Path]) -> None:
    for given in inputs:
        with suppress(OSError):
            if path.samefile(given):
                raise InputError(f"{path} is also an input; give the output another name")


@contextmanager
def atomic_output(path: Path, *, private: bool = False) -> Iterator[BinaryIO]:
    """Write beside `path`, and rename over it on success. A private file gets mode 0600."""
    try:
        if path.exists() and not path.is_file():
            # A device or a pipe must not be replaced by a file.
            with path.open("wb") as file:
                yield file
        else:
            with _replacing(path.resolve(), 0o600 if private else 0o666) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}; choose another place") from error


@contextmanager
def _replacing(path: Path, mode: int) -> Iterator[BinaryIO]:
    draft = path.with_name(f".bustrace-{os.urandom(6).hex()}.part")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
