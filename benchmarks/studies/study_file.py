"""A study as a TOML file holds it. See docs/experiments.md."""

import json
from collections import Counter
from pathlib import Path
from typing import Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)

from benchmarks.systems.overrides import as_overrides, read_toml
from methods.errors import InputError, unknown_name

_PATH_SETTINGS = ("data.noise", "data.librispeech_root", "data.subset")


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)


class _WithSettings(_Part):
    settings: dict[str, Any] = {}

    @field_validator("settings")
    @classmethod
    def _dotted(cls, settings: dict[str, Any]) -> dict[str, Any]:
        return as_overrides(settings)


PartT = TypeVar("PartT", bound=_WithSettings)


class StudyRow(_WithSettings):
    """A method to train or to score, a folder of another toolkit's estimates, or a finished run."""

    label: str = Field(min_length=1)
    method: str | None = None
    variant: str | None = None
    nfe: NonNegativeInt | None = None
    checkpoint: str | None = None
    seeds: list[NonNegativeInt] | None = Field(default=None, min_length=1)
    estimates: str | None = None
    run: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(each is not None for each in (self.method, self.estimates, self.run)) != 1:
            raise ValueError("give one of method, estimates and run")
        if self.method is None and len(self.model_fields_set) > 2:
            raise ValueError("with estimates or run, a row takes only a label")
        return self


class OwnClaim(_Part):
    """That the row with the label `better` does better than the row `worse`."""

    better: str
    worse: str
    metric: str = "si_sdri"
    text: str = ""


class StudyFile(_WithSettings):
    """Rows, and what they share."""

    title: str = ""
    scale: str | None = None
    data: str | None = None
    split: Literal["test", "dev"] = "test"
    limit: PositiveInt | None = None
    seeds: list[NonNegativeInt] = Field(default=[0], min_length=1)
    metrics: list[str] | None = None
    baseline: str | None = None
    plugins: list[str] = []
    rows: list[StudyRow] = Field(min_length=1)
    claims: list[OwnClaim] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        labels = Counter(row.label for row in self.rows)
        for label in (label for label, count in labels.items() if count > 1):
            raise ValueError(f"two rows have the label {label!r}")
        named = [self.baseline, *(side for c in self.claims for side in (c.better, c.worse))]
        for label in (label for label in named if label is not None and label not in labels):
            raise unknown_name("row", label, labels)
        return self

    def as_toml(self) -> str:
        """A file that gives this study."""
        fields = self.model_dump(exclude_defaults=True)
        tables = [(name, each) for name in ("rows", "claims") for each in fields.pop(name, [])]
        parts = [_keys(fields), *(f"[[{name}]]\n{_keys(each)}" for name, each in tables)]
        return "\n\n".join(parts) + "\n"


def read_study(path: Path) -> StudyFile:
    """Read and check it. The paths in it start from its own folder."""
    contents = read_toml(path)
    try:
        study = StudyFile.model_validate({"title": path.stem, **contents})
    except ValidationError as error:
        raise InputError(f"{path}: {_explained(error)}") from None
    rows = [_anchored(row, path.parent, "checkpoint", "estimates", "run") for row in study.rows]
    plugins = [str(path.parent / name) for name in study.plugins]
    return _anchored(study, path.parent, "data").model_copy(
        update={"rows": rows, "plugins": plugins}
    )


def _anchored(part: PartT, folder: Path, *fields: str) -> PartT:
    def anchored(text: Any) -> Any:
        is_path = isinstance(text, str) and text not in ("shipped", "study")
        return str(folder / Path(text).expanduser()) if is_path else text

    settings = {n: anchored(v) if n in _PATH_SETTINGS else v for n, v in part.settings.items()}
    changed = {field: anchored(getattr(part, field)) for field in fields}
    return part.model_copy(update={**changed, "settings": settings})


def _explained(error: ValidationError) -> str:
    problems = error.errors()
    problem = next((each for each in problems if each["type"] == "extra_forbidden"), problems[0])
    steps = [f"{step + 1}" if isinstance(step, int) else step for step in problem["loc"]]
    cause = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        key = steps.pop()
        owner: type[_Part] = StudyFile if not steps else StudyRow if "rows" in steps else OwnClaim
        cause = str(unknown_name("key", key, owner.model_fields))
    return f"{' '.join(steps)}: {cause}" if steps else cause


def _keys(fields: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{json.dumps(n)} = {text(v)}" for n, v in value.items()) + " }"
        return json.dumps(value, ensure_ascii=False)

    return "\n".join(
        f"{name} = {text(fields[name])}" for name in sorted(fields, key=lambda n: n == "settings")
    )
