"""Grouping runs into studies: one scale on one test set."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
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
        speech = "SYNTHETIC test" if test_set.synthetic else "test"
        mixtures = "mixture" if test_set.mixtures == 1 else "mixtures"
        scale = f"{self.scale} scale, " if self.scale else ""
        return (
            f"{scale}{test_set.mixtures} {speech} {mixtures} ({test_set.name}, "
            f"{test_set.num_sources} sources, {test_set.sample_rate / 1000:g} kHz)"
        )


def find_studies(results: Path) -> list[Study]:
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

    # The oldest study comes first, so that a later one of the same name cannot take its folder.
    studies: list[Study] = []
    for (_, scale), members in groups.items():
        test_set = members[0].record.test_set
        if any(run.record.test_set.synthetic for run in members):
            test_set = test_set.model_copy(update={"synthetic": True})
        name = _free_name(test_set, scale, [study.name for study in studies])
        entries = name_runs(members, results)
        studies.append(Study(name, scale, test_set, entries, lay_out(entries)))
    return sorted(studies, key=lambda study: study.name)


def _free_name(test_set: MixtureSetRecord, scale: str | None, taken: Sequence[str]) -> str:
    """A plain folder name that differs from those taken, even where case does not count."""
    while True:
        name = re.sub(r"[^\w.-]+", "-", study_name(test_set, scale)).strip(".-") or "study"
        if name.casefold() not in map(str.casefold, taken):
            return name
        test_set = test_set.model_copy(update={"name": f"{test_set.name}-{test_set.digest[:8]}"})
