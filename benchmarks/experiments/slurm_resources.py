"""The file of `--slurm`: what each job asks of the cluster. See docs/scaling.md."""

import datetime
import math
import re
from pathlib import Path
from typing import Any, Literal

from pydantic import (
    BaseModel,
    ConfigDict,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    field_validator,
)

from benchmarks.systems.overrides import read_toml
from methods.errors import InputError, unknown_name

KINDS = ("train", "run")
"""The file's sections. A job's name starts with its kind."""


class Resources(BaseModel):
    """One kind of job's request. Any further key is an option of `sbatch`."""

    model_config = ConfigDict(extra="allow", frozen=True, strict=True, allow_inf_nan=False)

    executor: Literal["slurm", "local"] = "slurm"
    nodes: PositiveInt = 1
    gpus_per_node: NonNegativeInt = 0
    ntasks_per_node: PositiveInt | None = None
    cpus_per_task: PositiveInt = 1
    time: PositiveInt = 240
    """In minutes. A job that needs longer is requeued."""
    setup: list[str] = []

    @field_validator("time", mode="before")
    @classmethod
    def _minutes(cls, time: object) -> object:
        """Slurm's own forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
        if isinstance(time, datetime.time):  # as TOML reads 04:00:00 without quotes
            time = f"{time:%H:%M:%S}"
        if not isinstance(time, str):
            return time
        if not (match := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", time.strip())):
            raise ValueError('expected minutes, "H:MM:SS" or "D-HH:MM:SS"')
        fields = [int(field) for field in match[2].split(":")]
        units = (3600, 60, 1) if match[1] or len(fields) == 3 else (60, 1)
        seconds = sum(field * unit for field, unit in zip(fields, units, strict=False))
        return 24 * 60 * int(match[1] or 0) + math.ceil(seconds / 60)

    @property
    def tasks_per_node(self) -> int:
        """One process for each GPU, unless told otherwise."""
        return self.ntasks_per_node or self.gpus_per_node or 1


def read_resources(path: Path) -> dict[str, Resources]:
    """The request of each kind of job: the file's top-level keys, and then its section's."""
    document = read_toml(path)
    sections = {name: value for name, value in document.items() if isinstance(value, dict)}
    for name in sections.keys() - set(KINDS):
        raise InputError(f"{path}: {unknown_name('section', name, KINDS)}")
    shared = {name: value for name, value in document.items() if name not in sections}
    return {kind: _validate(path, shared | sections.get(kind, {})) for kind in KINDS}


def _validate(path: Path, keys: dict[str, Any]) -> Resources:
    try:
        return Resources(**{name.replace("-", "_"): value for name, value in keys.items()})
    except ValidationError as error:
        problem = error.errors()[0]
        name, value = problem["loc"][0], problem["input"]
        cause = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"{path}: {name} = {value!r}: {cause}") from None
