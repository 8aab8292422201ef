"""The progress of an unfinished evaluation: a header, then a line of JSON for each mixture.

Each further rank adds its lines to a file of its own, since appends from several machines to one
file can overwrite each other. The next sitting merges them.
"""

import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError

from benchmarks.evaluation.run_folder import UNFINISHED, discard_unfinished
from benchmarks.evaluation.score_mixture import SourceScores
from benchmarks.storage.files import write_text
from methods.errors import InputError

_FORMAT_VERSION = 1


class ScoredMixture(BaseModel):
    """What is kept of one mixture."""

    mixture: str
    sources: list[SourceScores]
    nfe: float | None
    separation_seconds: float | None
    note: str | None
    trimmed_samples: int
    elapsed_seconds: float
    """The time spent on the evaluation so far, over all its sittings."""


class _Header(BaseModel):
    format_version: int = _FORMAT_VERSION
    system: str = ""
    key: str = ""


class Journal:
    """One rank's view of the progress: what `recover` found, and what it has added since."""

    def __init__(self, out: Path, earlier: Mapping[str, ScoredMixture], rank: int) -> None:
        self._path = _path(out, str(rank or ""))
        self._lock = threading.Lock()
        self.earlier = earlier
        self.added: list[ScoredMixture] = []

    def add(self, entry: ScoredMixture) -> None:
        """Record a mixture. Safe to call from several threads."""
        with self._lock, self._path.open("ab") as file:
            file.write(entry.model_dump_json().encode() + b"\n")
            self.added.append(entry)


def recover(out: Path, system: str, key: str) -> dict[str, ScoredMixture]:
    """The mixtures already scored for `key`. Progress under any other key is discarded.

    Args:
        out: The run's folder, which the caller has locked.
        system: The method and variant. Another system's progress is refused, not discarded.
        key: A digest of all that the scores depend on.
    """
    path, header = _path(out), _Header(system=system, key=key)
    first, *lines = path.read_bytes().split(b"\n") if path.exists() else [b""]
    try:
        stored = _Header.model_validate_json(first)
    except ValidationError:
        stored = _Header(system=system)
    if stored.format_version > _FORMAT_VERSION:
        raise InputError(f"{path}: written by a newer floss-bench; upgrade to resume")
    if stored.system != system:
        raise InputError(
            f"{out}: holds an unfinished run of {stored.system}, not {system}; "
            f"choose another folder, or delete {UNFINISHED} in this one"
        )
    if stored != header:
        discard_unfinished(out)
        lines = []
    shards = list(path.parent.glob(_path(out, "[0-9]*").name))
    entries: dict[str, ScoredMixture] = {}
    for line in lines + [line for shard in shards for line in shard.read_bytes().split(b"\n")]:
        with suppress(ValidationError):  # a line that a crash cut short
            entry = ScoredMixture.model_validate_json(line)
            entries[entry.mixture] = entry
    write_text(path, "".join(line.model_dump_json() + "\n" for line in [header, *entries.values()]))
    for shard in shards:
        shard.unlink()
    return entries


def _path(out: Path, suffix: str = "") -> Path:
    return out / UNFINISHED / f"journal{suffix}.jsonl"
