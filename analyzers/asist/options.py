"""The `[asist]` section of --config."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class AsistOptions:
    timeout_s: float = 10
    # Dialects: "auto" takes whichever each packet shows.
    padding: Literal["auto", "packed", "padded"] = "auto"
    qdatetime: Literal["auto", "little", "big"] = "auto"
    codes: Literal["auto", "table"] = "auto"

    def __post_init__(self) -> None:
        if self.timeout_s <= 0:
            raise ValueError("timeout_s must be above 0; give the seconds that a reply may take")

    @property
    def pinned(self) -> dict[str, str]:
        dialects = {"padding": self.padding, "qdatetime": self.qdatetime, "codes": self.codes}
        return {option: value for option, value in dialects.items() if value != "auto"}
