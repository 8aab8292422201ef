"""The study's controls, read from `assets/controls.toml`."""

import tomllib
from dataclasses import dataclass, field

from benchmarks.storage.files import ASSETS
from methods.settings import Overrides


@dataclass(frozen=True)
class Control:
    """A method and variant of the paper's tables, trained with another seed or other settings.

    Attributes:
        name: What reports call its settings.
    """

    method: str
    variant: str | None = None
    seed: int = 0
    name: str = ""
    settings: Overrides = field(default_factory=dict)


def read_controls() -> list[Control]:
    """What `reproduce --controls` adds."""
    text = (ASSETS / "controls.toml").read_text(encoding="utf-8")
    return [Control(**fields) for fields in tomllib.loads(text)["controls"]]
