"""The record of `check`, and the hours that follow from the rates in it."""

import math
import re
from pathlib import Path

from pydantic import BaseModel, ConfigDict, PositiveFloat

from benchmarks.storage.files import write_text
from benchmarks.storage.versioned_json import read_record

FORMAT_VERSION = 1


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Agreement(_Record):
    """How far a method's results on the device lay from the CPU's in fp32, by what was compared."""

    method: str
    precision: str
    errors: dict[str, float]


class Pace(_Record):
    """A method's training step and its separation at one scale. FLOPs are None if uncounted."""

    method: str
    scale: str
    precision: str
    compiled: bool
    replayed: bool
    batch_size: int
    micro_batch_size: int
    peak_bytes: int | None
    peak_rate: PositiveFloat
    """FLOPs a second of one large matrix product, at the same precision."""
    step_seconds: PositiveFloat
    step_flops: float | None
    separation_seconds: PositiveFloat
    separation_flops: float | None

    @property
    def training_rate(self) -> float:
        """FLOPs a second."""
        return (self.step_flops or math.nan) / self.step_seconds

    @property
    def separation_rate(self) -> float:
        return (self.separation_flops or math.nan) / self.separation_seconds


class CheckRecord(_Record):
    """What `check` found on one kind of device."""

    format_version: int = FORMAT_VERSION
    device: str
    finished: str
    versions: dict[str, str]
    agreements: list[Agreement]
    paces: list[Pace]
    failures: dict[str, str]
    """Why a method failed, by its name."""
    missing: list[str]
    """What does not load, and how to install it."""

    def pace_for(self, method: str, scale: str, step_flops: float) -> Pace | None:
        """That of the scale, or else of the step nearest in size. A compiled one comes first."""

        def distance(pace: Pace) -> tuple[float, bool]:
            ratio = (pace.step_flops or math.nan) / (step_flops or math.nan)
            return (0 if pace.scale == scale else abs(math.log(ratio))), not pace.compiled

        own = [pace for pace in self.paces if pace.method == method and pace.step_flops]
        return min(own, key=distance, default=None)

    def after(self, earlier: "CheckRecord") -> "CheckRecord":
        """This record, with what an earlier one holds of other methods, scales and paths."""
        checked = {each.method for each in self.agreements} | self.failures.keys()
        agreements = [each for each in earlier.agreements if each.method not in checked]
        failures = {name: why for name, why in earlier.failures.items() if name not in checked}
        paces = {(p.method, p.scale, p.compiled): p for p in [*earlier.paces, *self.paces]}
        return self.model_copy(
            update={
                "agreements": agreements + self.agreements,
                "failures": failures | self.failures,
                "paces": list(paces.values()),
            }
        )

    def save(self, path: Path) -> None:
        write_text(path, self.model_dump_json(indent=1) + "\n")


def load_check(path: Path) -> CheckRecord:
    return read_record(path, CheckRecord, "check")


def check_path(results: Path, device: str) -> Path:
    """Where the record of a kind of device is kept."""
    return results / "checks" / f"{re.sub(r'[^a-z0-9]+', '-', device.lower()).strip('-')}.json"
