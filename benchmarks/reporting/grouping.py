"""Grouping runs into studies: one scale on one test set."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

from benchmarks.reporting.named_runs import Entry, name_runs
from benchmarks.reporting.row_matching import Layout, lay_out
from benchmarks.storage.records import MixtureSetRecord
from benchmarks.storage.runs import Run, find_runs, study_name
from methods.errors import InputError


@dataclass(frozen=True)
class Study:
    """The runs that may be compared with each other, and the tables that they fill."""

    name: str
    scale: str | None
    test_set: MixtureSetRecord
    entries: list[Entry]
    layouts: list[Layout]

    @property
    def filled(self) -> dict[str, Entry]:
        """The runs that fill the rows of either table, by row id."""
        return {key: entry for layout in self.layouts for key, entry in layout.filled.items()}

    @property
    def caption(self) -> str:
        """What must be said wherever the study's scores appear."""
        test_set = self.test_set
        origin = "SYNTHETIC" if test_set.speech else "GENERATED"
        speech = f"{origin} test" if test_set.synthetic else "test"
        mixtures = "mixture" if test_set.mixtures == 1 else "mixtures"
        scale = f"{self.scale} scale, " if self.scale else ""
        return (
            f"{scale}{test_set.mixtures} {speech} {mixtures} ({test_set.name}, "
            f"{test_set.num_sources} sources, {test_set.sample_rate / 1000:g} kHz)"
        )


def find_studies(results: Path, chosen: Collection[Path] = ()) -> list[Study]:
    """The studies under `results`, by name. A run with no scale joins all those of its test set."""
    runs = find_runs(results)
    if not runs:
        raise InputError(f"{results}: no finished run here; make one with `floss-bench run`")
    groups: dict[tuple[str, str | None], list[Run]] = {}
    for run in sorted(runs, key=lambda run: (run.record.system.scale is None, run.record.finished)):
        digest, scale = run.record.test_set.digest, run.record.system.scale
        hosts = [key for key in groups if key[0] == digest] if scale is None else []
        for key in hosts or [(digest, scale)]:
            groups.setdefault(key, []).append(run)

    def is_at_home(key: tuple[str, str | None]) -> bool:
        plain = results / study_name(groups[key][0].record.test_set, key[1])
        return any(run.folder.parent == plain for run in groups[key])

    # Of studies with one name, it goes to that which has it under `results`, or else the oldest.
    studies: list[Study] = []
    for key in sorted(groups, key=is_at_home, reverse=True):
        scale, members = key[1], groups[key]
        test_set = members[0].record.test_set
        if any(run.record.test_set.synthetic for run in members):
            test_set = test_set.model_copy(update={"synthetic": True})
        name = _free_name(test_set, scale, [study.name for study in studies])
        entries = name_runs(members, results, chosen)
        studies.append(Study(name, scale, test_set, entries, lay_out(entries)))
    return sorted(studies, key=lambda study: study.name)


def _free_name(test_set: MixtureSetRecord, scale: str | None, taken: Sequence[str]) -> str:
    """A plain folder name that differs from those taken, even where case does not count."""
    for distinct in chain([False], repeat(True)):
        name = study_name(test_set, scale, distinct=distinct)
        name = re.sub(r"[^\w.-]+", "-", name).strip(".-") or "study"
        if name.casefold() not in map(str.casefold, taken):
            break
        if distinct:
            test_set = test_set.model_copy(update={"name": name})
    return name
