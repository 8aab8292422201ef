"""Records in JSON, above all `run.json`: what is needed to trust, group and repeat a run."""

import json
import re
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError
from pydantic_core import ErrorDetails

from benchmarks.storage.files import write_text
from methods.errors import InputError

RUN_FORMAT_VERSION = 2
COUNTED_SECONDS = 5.0
"""The length of the mixture on which every run counts its FLOPs."""
WARNING = "warning: "
"""The start of a note that makes a run's figures suspect."""
LIBRIMIX_SIZE = 3000
"""The mixtures of a whole test or dev set of LibriMix."""

RecordT = TypeVar("RecordT", bound=BaseModel)


class Record(BaseModel):
    """The base of what is stored as JSON."""

    model_config = ConfigDict(frozen=True)

    def save(self, path: Path, indent: int = 1) -> None:
        write_text(path, self.model_dump_json(indent=indent) + "\n")


class Ancestor(Record):
    """A training that another went on from. Its counts include those of its own ancestors."""

    corpus: str
    corpus_digest: str
    steps: int
    examples: int
    example_seconds: float


class TrainingRecord(Record):
    """How a checkpoint was made. Steps, examples, FLOPs, times and the curve cover its lineage."""

    corpus: str
    corpus_digest: str
    corpus_contents: str | None = None
    """A digest of a sample of its audio; `corpus_digest` covers names and lengths."""
    corpus_audio: str | None = None
    """A digest of all its audio."""
    code: str | None = None
    """For a user's method, a digest of the code that trained it."""
    synthetic: bool
    seed: int
    steps: int
    warm_start_steps: int
    examples: int
    flops: float | None = None
    """Of all steps, as `benchmarks.cost` counts them; None if they could not be counted."""
    seconds: float
    cpu_seconds: float
    device: str
    precision: str
    dev_curve: list[tuple[int, float]]
    """(step, mean SI-SDRi in dB on the dev set), over all stages. A kept earlier step ends it."""
    lineage: list[Ancestor] = []
    """The trainings before this one, the earliest first."""

    def after(self, parent: "TrainingRecord", example_seconds: float) -> "TrainingRecord":
        """This record with the counts of the training that it went on from."""
        ancestor = Ancestor(**parent.model_dump(), example_seconds=example_seconds)
        is_counted = self.flops is not None and parent.flops is not None
        return self.model_copy(
            update={
                "steps": parent.steps + self.steps,
                "warm_start_steps": parent.warm_start_steps + self.warm_start_steps,
                "examples": parent.examples + self.examples,
                "flops": (self.flops or 0) + (parent.flops or 0) if is_counted else None,
                "lineage": [*parent.lineage, ancestor],
            }
        )

    @property
    def effort(self) -> tuple[float, str]:
        """Its hours, and their unit. On a GPU, the time of the host's cores says nothing."""
        count, _, device = self.device.rpartition(" × ")
        if device == "cpu":
            return self.cpu_seconds / 3600, "core-hours"
        unit = f"hours (the last on {device})" if self.lineage else f"hours of {device}"
        return int(count or 1) * self.seconds / 3600, unit

    @property
    def corpora(self) -> dict[str, str]:
        """The name of each corpus of the lineage, by its digest."""
        earlier = {each.corpus_digest: each.corpus for each in self.lineage}
        return earlier | {self.corpus_digest: self.corpus}


class SystemRecord(Record):
    """What produced the estimates. Fields that do not apply to a system are None."""

    method: str
    label: str
    kind: Literal["trained", "untrained", "oracle", "external"]
    variant: str | None = None
    scale: str | None = None
    requested_nfe: int | None = None
    seed: int | None = None
    settings: dict[str, Any] = {}
    changed_settings: dict[str, Any] = {}
    """The settings, by dotted name, that differ from those of the method, variant and scale."""
    departures: list[str] = []
    parameters: int | None = None
    checkpoint_digest: str | None = None
    """The SHA-256 of the checkpoint; for an external system, a digest of its audio files."""
    origin: str | None = None
    """For an external system, a digest of where its files lay."""
    code: str | None = None
    """For a user's method, function or module, a digest of the code that separated."""
    training: TrainingRecord | None = None
    precision: str | None = None
    """That of the network's matrix products: `fp32` or `bf16`."""
    rescaled: bool = False
    """Whether the estimates were scaled to the mixture, as a method with a free level needs."""

    @property
    def title(self) -> str:
        """The method and variant, in words."""
        name = f"{self.method!r} variant {self.variant}" if self.variant else repr(self.method)
        return f"the external system {name}" if self.kind == "external" else name


class MixtureSetRecord(Record):
    """Which mixtures were scored. Runs share a table only if `digest` is equal."""

    name: str
    digest: str
    mixtures: int
    sample_rate: int
    num_sources: int
    synthetic: bool
    speech: bool = True
    """False for generated voices, on which measures of speech quality mean nothing."""
    split: Literal["test", "dev"] = "test"

    @property
    def title(self) -> str:
        """How many mixtures it has, and of what."""
        rate = f"{self.sample_rate / 1000:g} kHz"
        if task := librimix_task(self.name):
            part = "all" if self.mixtures == LIBRIMIX_SIZE else f"{self.mixtures:,} of"
            return f"{part} {LIBRIMIX_SIZE:,} {self.split} mixtures of {task} at {rate}"
        kind = ("SYNTHETIC " if self.speech else "GENERATED ") if self.synthetic else ""
        size = f"{self.mixtures} {kind}{self.split} mixture{'s' * (self.mixtures != 1)}"
        return f"{size} ({self.name}, {self.num_sources} sources, {rate})"


def librimix_task(name: str) -> str:
    """Such as "Libri2Mix min-noisy", for a set with this name; empty if it is none of LibriMix."""
    plain = re.sub(r"-(wav\d+k|first\d+|\d+of\d+)\b", "", name)
    match = re.fullmatch(r"libri([23])mix-((min|max)(-(?!train).+)?)", plain)
    return f"Libri{match[1]}Mix {match[2]}" if match else ""


class Column(Record):
    """How to read a column of scores."""

    floor: float
    """The worst that an item can count in a mean, and what a failed one counts."""
    higher_is_better: bool = True
    weight: str | None = None
    """The column by which items are weighted in a mean, as words are for a word error rate."""
    version: str = ""
    """Scores that were computed with another are computed again."""
    imported: bool = False


Experiment = tuple[SystemRecord, MixtureSetRecord]


class RunRecord(Record):
    """One finished evaluation."""

    format_version: int = RUN_FORMAT_VERSION
    system: SystemRecord
    test_set: MixtureSetRecord
    metrics: list[str]
    """The columns of `scores.csv` that were computed."""
    columns: dict[str, Column] = {}
    """Those of `metrics` that are not standard ones. A report then needs no plugin."""
    fingerprint: list[float] | None = None
    """A few numbers made from the estimates of one mixture, which tell whether they change."""
    nfe: float | None
    """Network evaluations per mixture, as counted at the network."""
    device: str | None
    separation_flops: float | None = None
    """For one mixture of `COUNTED_SECONDS`, whatever the lengths in the test set."""
    separation_seconds: float | None
    seconds: float
    finished: str
    versions: dict[str, str]
    notes: list[str] = []

    @property
    def experiment(self) -> Experiment:
        """What was scored on what."""
        return self.system, self.test_set

    @property
    def warnings(self) -> list[str]:
        """The notes that make its figures suspect."""
        return [note for note in self.notes if note.startswith(WARNING)]


def read_record(path: Path, record_type: type[RecordT], kind: str) -> RecordT:
    """Read a record of `kind`, up to the version that `record_type.format_version` defaults to."""
    try:
        fields = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON ({error})") from None
    if isinstance(fields, dict) and isinstance(version := fields.get("format_version"), int):
        check_version(path, version, record_type.model_fields["format_version"].default)
    try:
        return record_type.model_validate(fields)
    except ValidationError as error:
        problem = first_problem(error)
        where = ".".join(map(str, problem["loc"])) or "top level"
        raise InputError(f"{path}: not a {kind} record ({where}: {problem['msg']})") from None


def check_version(path: Path, version: int, newest: int) -> None:
    """Refuse a file of a later release."""
    if version > newest:
        raise InputError(
            f"{path}: format version {version} is newer than this floss-bench reads "
            f"({newest}); upgrade floss-bench"
        )


def first_problem(error: ValidationError) -> ErrorDetails:
    """The one to report. A mistyped key comes first, since it may explain a missing one."""
    problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    return {**problem, "msg": problem["msg"].removeprefix("Value error, ")}
