"""The synthetic captures that ship with the package."""

from importlib.resources import files
from pathlib import Path

from captures.errors import InputError


def sample(name: str) -> Path:
    """The path of a shipped sample, such as `utts-station.log`."""
    folder = Path(str(files("captures") / "samples"))
    names = sorted(path.name for path in folder.iterdir() if path.suffix != ".md")
    if name not in names:
        raise InputError(f"there is no sample {name!r}; choose from {', '.join(names)}")
    return folder / name
