"""The stored form of a speed benchmark. It keeps every repeat, and derives the figures."""

from pathlib import Path
from statistics import median
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, PositiveInt

from benchmarks.storage.files import write_text
from benchmarks.storage.versioned_json import read_record

FORMAT_VERSION = 1

Repeats = Annotated[list[PositiveFloat], Field(min_length=1)]
"""Seconds. Within a record, entry i of each list comes from the same round."""


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True)


def paired_ratio(slow: list[float], fast: list[float]) -> float:
    """The median of the rounds' own ratios."""
    return median(one / other for one, other in zip(slow, fast, strict=False))


class Machine(_Record):
    """Where the benchmark ran. `threads` are PyTorch's."""

    system: str
    processor: str
    cores: int
    threads: int
    device: str
    environment: dict[str, str]
    versions: dict[str, str]


class Training(_Record):
    """Whole optimiser steps of one stage. FLOPs are None if they could not be counted."""

    method: str
    warm_start: bool
    parameters: int
    precision: str
    batch_size: int
    example_seconds: float
    example_flops: float | None
    start_seconds: float
    """The first steps, which compile and are left out of the repeats."""
    peak_bytes: int | None
    seconds: Repeats
    plain_seconds: Repeats
    matmul_flops: PositiveFloat
    matmul_seconds: Repeats

    @property
    def examples_per_second(self) -> float:
        return self.batch_size / median(self.seconds)

    @property
    def speedup(self) -> float:
        return paired_ratio(self.plain_seconds, self.seconds)

    @property
    def peak_flops_per_second(self) -> float:
        return self.matmul_flops / min(self.matmul_seconds)

    @property
    def share_of_peak(self) -> float | None:
        if self.example_flops is None:
            return None
        return self.example_flops * self.examples_per_second / self.peak_flops_per_second


class Loading(_Record):
    """The first `batches` of a training, fetched with no step between them."""

    method: str
    batches: PositiveInt
    seconds: float

    @property
    def batch_seconds(self) -> float:
        return self.seconds / self.batches


class Separation(_Record):
    """Separating one mixture. `peak_bytes` covers the method's lower NFEs too."""

    method: str
    nfe: int
    precision: str
    audio_seconds: PositiveFloat
    flops: float | None
    peak_bytes: int | None
    seconds: Repeats

    @property
    def real_time_factor(self) -> float:
        return median(self.seconds) / self.audio_seconds


class Scoring(_Record):
    """All default metrics, by the evaluator's workers and by the libraries called directly."""

    mixtures: PositiveInt
    workers: int
    seconds: Repeats
    direct_seconds: Repeats
    differences: dict[str, float]
    """The largest gap between the two sides' scores, by metric."""

    @property
    def speedup(self) -> float:
        return paired_ratio(self.direct_seconds, self.seconds)


class Evaluation(_Record):
    """One whole evaluation in a fresh process."""

    mixtures: int
    seconds: PositiveFloat
    peak_bytes: PositiveInt | None


class Growth(_Record):
    """An evaluation of ten times the mixtures, between two of the usual size."""

    metrics: list[str]
    before: Evaluation
    large: Evaluation
    after: Evaluation

    @property
    def time_ratio(self) -> float:
        return 2 * self.large.seconds / (self.before.seconds + self.after.seconds)

    @property
    def memory_ratio(self) -> float | None:
        before, large, after = (each.peak_bytes for each in (self.before, self.large, self.after))
        return 2 * large / (before + after) if before and large and after else None


class SpeedRecord(_Record):
    """One run of the benchmark. A part that was left out is empty."""

    format_version: int = FORMAT_VERSION
    command: str
    corpus: str
    scale: str
    machine: Machine
    finished: str
    training: list[Training] = []
    data: list[Loading] = []
    separation: list[Separation] = []
    scoring: list[Scoring] = []
    growth: list[Growth] = []
    help: list[float] = []
    failures: list[str] = []


def save_record(record: SpeedRecord, path: Path) -> None:
    """Write the record as JSON, atomically."""
    write_text(path, record.model_dump_json(indent=1) + "\n")


def load_record(path: Path) -> SpeedRecord:
    """Read what `save_record` wrote."""
    return read_record(path, SpeedRecord, "speed")
