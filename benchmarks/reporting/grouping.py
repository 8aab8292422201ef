"""Grouping runs into studies: one scale on one test set."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

from benchmarks.reporting.named_runs import Entry, name_runs, pooled, seed_repeats
from benchmarks.reporting.row_matching import Layout, lay_out
from benchmarks.storage.records import MixtureSetRecord
from benchmarks.storage.runs import Run, find_runs, study_name
from benchmarks.storage.text import read_text
from benchmarks.studies import paper
from benchmarks.systems.scales import BASES
from methods.errors import InputError

ABOUT_FILE = "about.txt"
"""Beside a study's runs: what its reader must know, in the words of whoever made it."""
FEWEST_POOLED = 3
"""If every row has this many training seeds, the tables show the mean over them."""


@dataclass(frozen=True)
class Study:
    """The runs that may be compared with each other, and the tables that they fill.

    Attributes:
        on_dev: The runs of its checkpoints on a dev set.
        about: The paragraphs of its `ABOUT_FILE`.
    """

    name: str
    scale: str | None
    test_set: MixtureSetRecord
    entries: list[Entry]
    layouts: list[Layout]
    on_dev: list[Run]
    about: list[str]

    @property
    def filled(self) -> dict[str, Entry]:
        """The runs that fill the rows of either table, by row id."""
        return {key: entry for layout in self.layouts for key, entry in layout.filled.items()}

    @property
    def seeds(self) -> int:
        """How many trainings stand behind each row."""
        return max([1, *(len(entry.members) for entry in self.filled.values())])

    @property
    def caption(self) -> str:
        """What must be said wherever the study's scores appear."""
        scale = f"{self.scale} scale, " if self.scale else ""
        seeds = f", mean of {self.seeds} training seeds" if self.seeds > 1 else ""
        return scale + caption_of(self.test_set) + seeds


def caption_of(test_set: MixtureSetRecord) -> str:
    """Its size and its kind."""
    origin = ("SYNTHETIC " if test_set.speech else "GENERATED ") * test_set.synthetic
    mixtures = "mixture" if test_set.mixtures == 1 else "mixtures"
    return (
        f"{test_set.mixtures} {origin}{test_set.split} {mixtures} ({test_set.name}, "
        f"{test_set.num_sources} sources, {test_set.sample_rate / 1000:g} kHz)"
    )


def find_studies(results: Path, chosen: Collection[Path] = ()) -> list[Study]:
    """The studies under `results`, by name. A run with no scale joins all those of its test set."""
    every = find_runs(results)
    on_dev = [run for run in every if run.record.test_set.split == "dev"]
    if not (runs := [run for run in every if run.record.test_set.split == "test"]):
        kind = "on a test set " * bool(on_dev)
        raise InputError(f"{results}: no finished run {kind}here; make one with `floss-bench run`")
    groups: dict[tuple[str, str | None], list[Run]] = {}
    for run in sorted(runs, key=lambda run: (run.record.system.scale is None, run.record.finished)):
        digest, scale = run.record.test_set.digest, run.record.system.scale
        hosts = [key for key in groups if key[0] == digest] if scale is None else []
        for key in hosts or [(digest, scale)]:
            groups.setdefault(key, []).append(run)
    # Without a method of the paper they would make empty tables, so they join the base's.
    theirs = {row.method for table in paper.tables() for row in table.rows}
    for digest, scale in list(groups):
        has_host = scale in BASES and (host := (digest, BASES[scale])) in groups
        if has_host and theirs.isdisjoint(
            run.record.system.method for run in groups[digest, scale]
        ):
            # A run with no scale is in both groups already.
            groups[host] += [run for run in groups.pop((digest, scale)) if run.record.system.scale]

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
        if len(seeds := _shared_seeds(entries)) >= FEWEST_POOLED:
            entries = pooled(entries, seeds)
        texts = dict.fromkeys(run.folder.parent / ABOUT_FILE for run in members)
        about = [
            p for text in texts if text.is_file() for p in read_text(text).strip().split("\n\n")
        ]
        studies.append(Study(name, scale, test_set, entries, lay_out(entries), on_dev, about))
    return sorted(studies, key=lambda study: study.name)


def _shared_seeds(entries: Sequence[Entry]) -> set[int]:
    """The training seeds that every one of the paper's rows has a run with."""
    rows = [entry for layout in lay_out(entries) for entry in layout.filled.values()]
    return set.intersection(*(set(seed_repeats(row, entries)) for row in rows)) if rows else set()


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
