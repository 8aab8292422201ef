"""What fills a row of a table: one system's runs on one test set, with a name of its own."""

import json
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.metrics.means import columns_of, filled_scores
from benchmarks.storage.records import Column, SystemRecord
from benchmarks.storage.runs import KEYS, SWEEP, Run
from benchmarks.studies.controls import Control, read_controls
from benchmarks.systems.scales import bases_of

Changes = frozenset[str]
"""Settings as `name=value`, with dotted names."""

LEAST_SEPARATION_DB = 3.0
"""A training has learned if it halves the interference: on dev at its end, or in the run itself."""

_LONGEST_INLINE_CHANGES = 24
_POINT_ZERO = re.compile(r"\.0(?=[],]|$)")  # 5 and 5.0 are one value, also in a list


@dataclass(eq=False)
class Entry:
    """A system with a run for each of its seeds: of its training, or else of its sampler.

    Attributes:
        details: What a reader must know beyond its method, variant and NFE.
        changes_name: What `details` calls its changed settings; empty if it has none.
        control: The control or sweep that has just those, if any.
        label: A study's own name for it, if any.
    """

    runs: list[Run]
    details: list[str] = field(default_factory=list)
    changes_name: str = ""
    control: Control | None = None
    label: str = ""

    @property
    def run(self) -> Run:
        """That with the lowest seed."""
        return self.runs[0]

    @property
    def system(self) -> SystemRecord:
        return self.run.record.system

    @property
    def weights(self) -> list[str | None]:
        """The digest of each run's checkpoint."""
        return [run.record.system.checkpoint_digest for run in self.runs]

    @property
    def is_retrained(self) -> bool:
        """Whether it has several trainings."""
        return len(set(self.weights)) > 1

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The metrics that have a value."""
        every = {n: each for run in self.runs for n, each in columns_of(run.record).items()}
        return {name: each for name, each in every.items() if self.scores[name].notna().any()}

    @cached_property
    def _filled(self) -> pd.DataFrame:
        parts = [filled_scores(run).set_index(KEYS)[run.record.metrics] for run in self.runs]
        every = {name: None for run in self.runs for name in columns_of(run.record)}
        return pd.concat(dict(enumerate(parts)), names=["run"]).reindex(columns=list(every))

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The scores that count, by mixture and source, as a mean over the runs."""
        return self._filled.groupby(level=KEYS).mean()

    @cached_property
    def by_run(self) -> pd.DataFrame:
        """The means, with a row for each run."""
        return self._filled.groupby(level="run").mean()

    @cached_property
    def stalled(self) -> dict[int, float]:
        """The best SI-SDRi of each training that did not learn to separate, by its seed."""
        best: dict[int, list[float]] = {}
        for run, on_test in zip(self.runs, self.by_run["si_sdri"], strict=True):
            if training := run.record.system.training:
                known = [on_test, *(score for _, score in training.dev_curve[-1:])]
                best.setdefault(training.seed, []).extend(filter(pd.notna, known))
        return {n: max(own) for n, own in best.items() if own and max(own) < LEAST_SEPARATION_DB}

    @property
    def is_sweep(self) -> bool:
        """Whether it only adds an NFE or a sampler to a row, and so is no row of its own."""
        return self.run.folder.parent.name == SWEEP

    @cached_property
    def changes(self) -> Changes:
        return assignments(self.system.changed_settings)

    @cached_property
    def settings(self) -> Changes:
        return assignments(self.system.settings) | self.changes

    def has_just(self, changes: Changes) -> bool:
        """Whether it has these settings and no other change. Some may be its method's defaults."""
        return self.changes <= changes <= self.settings

    @property
    def synthetic_training(self) -> bool:
        return self.system.training is not None and self.system.training.synthetic

    @property
    def nfe(self) -> float | None:
        """As counted, or failing that as requested."""
        counted = self.run.record.nfe
        return self.system.requested_nfe if counted is None else counted

    @property
    def title(self) -> str:
        """The method and variant, such as `FLOSS (#3)`."""
        title, variant, kind = self.system.label, self.system.variant, self.system.kind
        if variant is not None:
            title += f" (#{variant})" if variant.isdecimal() else f" ({variant})"
        if kind in ("oracle", "external") and f"({kind})" not in title.lower():
            title += f" ({kind})"
        return title

    @property
    def qualifiers(self) -> list[str]:
        """The departures that its method's label states, which no other name may hide."""
        return self.system.label.split(", ")[1:] if self.system.kind == "trained" else []

    @property
    def name(self) -> str:
        """Unique among its test set's entries, but for the NFE."""
        if self.label:
            return ", ".join([self.label, *(q for q in self.qualifiers if q not in self.label)])
        return ", ".join([self.title, *self.details])

    @property
    def full_name(self) -> str:
        """Unique among its test set's entries."""
        return f"{self.name}, {self.nfe:g} NFE" if self.nfe and not self.label else self.name


def by_seeds(runs: Sequence[Run], chosen: Collection[Path] = ()) -> list[list[Run]]:
    """Groups of runs that differ in their seeds alone, in the order of preference for a row.

    Lower seeds come first, then the `chosen` folders, and last the runs of checkpoints that were
    named. Of runs that differ only in their weights or precision, the newest is first.
    """

    def preference(run: Run) -> tuple[Any, ...]:
        is_chosen = run.folder in chosen
        return (
            [(seed != 0, seed) for seed in reversed(seeds_of(run))],
            run.folder.parent.name == SWEEP,
            len(bases_of(run.record.system.scale)),
            bool(re.search(r"-[0-9a-f]{8}$", run.folder.name)) and not is_chosen,
            not is_chosen,
        )

    groups: dict[tuple[Any, ...], list[list[Run]]] = {}
    newest = sorted(runs, key=lambda run: (run.record.finished, run.folder), reverse=True)
    for run in sorted(newest, key=preference):
        alike = groups.setdefault(_kind(run), [])
        if group := next((each for each in alike if _adds_a_seed(run, each)), None):
            group.append(run)
        else:
            alike.append([run])
    every = [group for alike in groups.values() for group in alike]
    return sorted(every, key=lambda group: preference(group[0]))


def named(groups: Sequence[list[Run]], root: Path) -> list[Entry]:
    """An entry for each group of runs, which lie under `root` and are on one test set."""
    entries, controls = list(map(Entry, groups)), read_controls("controls", "sweeps")
    scales = {entry.system.scale for entry in entries}
    long_changes: dict[Changes, str] = {}
    for entry in sorted(entries, key=lambda entry: entry.run.folder):
        system, entry.changes_name = entry.system, spell(entry.changes)
        for control in controls:
            applies = control.repeats(system.method, system.variant, system.scale)
            if applies and entry.changes and entry.has_just(assignments(control.settings)):
                entry.changes_name, entry.control = control.name, control
        if len(entry.changes_name) > _LONGEST_INLINE_CHANGES and not entry.control:
            short = f"changes {len(long_changes) + 1}"
            entry.changes_name = long_changes.setdefault(entry.changes, short)
        training_seed, seed = seeds_of(entry.run)
        details = {
            f"{system.scale} scale": scales.intersection(bases_of(system.scale)),
            entry.changes_name: entry.changes,
            f"training seed {training_seed}": training_seed and not entry.is_retrained,
            f"evaluation seed {seed}": seed,
            "synthetic training": entry.synthetic_training and entry.run.record.test_set.speech,
        }
        entry.details = [detail for detail, applies in details.items() if applies]
    counts = Counter((entry.full_name, entry.is_sweep) for entry in entries)
    for entry in [entry for entry in entries if counts[entry.full_name, entry.is_sweep] > 1]:
        entry.details.append(f"in {entry.run.folder.relative_to(root).as_posix()}")
    return entries


def seeds_of(run: Run) -> tuple[int, int]:
    """Of its training and of its sampler."""
    system = run.record.system
    return system.training.seed if system.training else 0, system.seed or 0


def spell(changes: Changes) -> str:
    return ", ".join(sorted(changes))


def assignments(settings: Mapping[str, Any], prefix: str = "") -> Changes:
    found: set[str] = set()
    for name, value in settings.items():
        if isinstance(value, Mapping):
            found |= assignments(value, f"{prefix}{name}.")
        else:
            text = value if isinstance(value, str) else _POINT_ZERO.sub("", json.dumps(value))
            found.add(f"{prefix}{name}={text}")
    return frozenset(found)


def _kind(run: Run) -> tuple[Any, ...]:
    """Equal for runs that were meant to differ in their seeds at most."""
    system, training = run.record.system, run.record.system.training
    return (
        *(run.record.test_set.digest, system.scale, system.method, system.variant),
        *(system.requested_nfe, assignments(system.changed_settings), system.code),
        (training.corpus_digest, training.steps, training.examples, training.code)
        if training
        else system.checkpoint_digest,
    )


def _adds_a_seed(run: Run, group: Sequence[Run]) -> bool:
    """Whether it adds a training to trainings, or a sampling to the samplings of one checkpoint."""
    runs = [*group, run]
    is_one_checkpoint = len({each.record.system.checkpoint_digest for each in runs}) == 1
    return len({seeds_of(each)[1 if is_one_checkpoint else 0] for each in runs}) == len(runs)
