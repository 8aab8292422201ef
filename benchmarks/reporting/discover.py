"""From stored runs to filled tables. This is the only place that guesses which run is which row."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import chain, repeat
from pathlib import Path

from benchmarks.reporting.entries import Changes, Entry, assignments, by_seeds, named
from benchmarks.reporting.filled import Line, Results, Table, line_of
from benchmarks.storage.files import slug
from benchmarks.storage.records import MixtureSetRecord
from benchmarks.storage.runs import Run, find_runs, study_name
from benchmarks.studies import paper
from benchmarks.studies.study import Row, Study
from benchmarks.systems.scales import bases_of
from methods.errors import InputError

_Key = tuple[str, str | None]  # a test set's digest, and a scale


def find_studies(root: Path, chosen: Collection[Path] = ()) -> dict[str, list[Table]]:
    """The paper's two tables for each scale and test set under `root`, by the name of the report.

    Args:
        chosen: The runs to prefer, where several fit a row.
    """
    every = find_runs(root)
    on_dev = [run for run in every if run.record.test_set.split == "dev"]
    if not (groups := _grouped([run for run in every if run.record.test_set.split == "test"])):
        kind = "on a test set " if on_dev else ""
        raise InputError(f"{root}: no finished run {kind}here; make one with `floss-bench run`")

    def is_at_home(key: _Key) -> bool:
        plain = root / study_name(groups[key][0].record.test_set, key[1])
        return any(run.folder.parent == plain for run in groups[key])

    # Of studies with one name, it goes to that which has it under `root`, or else to the oldest.
    found: dict[str, list[Table]] = {}
    for key in sorted(groups, key=is_at_home, reverse=True):
        runs, scale = groups[key], key[1]
        is_synthetic = any(run.record.test_set.synthetic for run in runs)
        test_set = runs[0].record.test_set.model_copy(update={"synthetic": is_synthetic})
        is_theirs = scale is None and _has_authors(runs)
        origin = "the authors' own outputs" if is_theirs else f"{scale} scale" if scale else ""
        entries = named(by_seeds(runs, chosen), root)
        name = _free_name(test_set, "authors" if is_theirs else scale, list(found))
        found[name] = _papers_tables(Results(root, scale, test_set, entries, on_dev, origin))
    return dict(sorted(found.items()))


def own_tables(study: Study, runs: Mapping[str, list[Run]], stored: Sequence[Run]) -> list[Table]:
    """A table for each test set of a study whose `runs` are known, by the label of their row.

    A row that states no seeds gains the trainings of other seeds that are among the `stored` runs.
    """
    stored = list({run.folder: run for run in chain(stored, *runs.values())}.values())
    groups = by_seeds(stored, [run.folder for own in runs.values() for run in own])
    lines: dict[str, list[Line]] = {}
    for row in study.rows:
        entry = Entry(runs[row.label], label=row.label)
        repeats = Entry(next(g for g in groups if any(r.folder == entry.run.folder for r in g)))
        is_open = row.method and not (row.checkpoint or row.seeds or study.seeds)
        if is_open and repeats.is_retrained:
            entry.runs = repeats.runs
        if row.cells:
            entry.label = ""
        digest = entry.run.record.test_set.digest
        lines.setdefault(digest, []).append(line_of(entry, row, study.headings))

    on_dev = [run for run in stored if run.record.test_set.split == "dev"]
    tables = []
    for digest, own in lines.items():
        first = next(line.entry for line in own if line.entry).run.record.test_set
        entries = [Entry(group) for group in groups if group[0].record.test_set.digest == digest]
        tables.append(Table(study, Results(Path(), None, first, entries, on_dev), own))
    return tables


def name_runs(groups: Sequence[list[Run]]) -> list[Entry]:
    """An entry for each group of runs from anywhere, named among those of its test set."""
    root = Path(os.path.commonpath([run.folder.parent for group in groups for run in group]))
    sets: dict[str, list[list[Run]]] = {}
    for group in groups:
        sets.setdefault(group[0].record.test_set.digest, []).append(group)
    return [entry for own in sets.values() for entry in named(own, root)]


def _grouped(runs: Sequence[Run]) -> dict[_Key, list[Run]]:
    """A run with no scale joins every group of its test set, or else forms its own."""
    groups: dict[_Key, list[Run]] = {}
    for run in sorted(runs, key=lambda run: run.record.finished):
        groups.setdefault((run.record.test_set.digest, run.record.system.scale), []).append(run)
    # Without a method of the paper they would make empty tables, so they join the base's.
    theirs = {row.method for number in (1, 2) for row in paper.table_rows(number)}
    for (digest, scale), own in list(groups.items()):
        bases = [base for base in bases_of(scale) if (digest, base) in groups]
        if bases and theirs.isdisjoint(run.record.system.method for run in own):
            groups[digest, bases[0]] += groups.pop((digest, scale))
    for (digest, scale), own in list(groups.items()):
        if scale is None and (hosts := [key for key in groups if key[0] == digest and key[1]]):
            for key in hosts:
                groups[key] += own
            if not _has_authors(own):
                del groups[digest, scale]
    return groups


def _has_authors(runs: Sequence[Run]) -> bool:
    """Whether they score outputs of the paper's own systems, which fill a table of their own."""
    return any(run.record.system.method in paper.AUTHORS.values() for run in runs)


def _papers_tables(results: Results) -> list[Table]:
    """An entry that fills no row of either table is a further line of the second."""
    first, second = tables = [_fill(number, results) for number in (1, 2)]
    placed = {entry for table in tables for entry in table.entries}
    further = [entry for entry in results.entries if entry not in placed and not entry.is_sweep]
    lines = [line for line in second.lines if line.row and not line.published]
    lines += [line_of(entry, None, second.headings) for entry in further]

    def order(line: Line) -> tuple[object, ...]:
        assert line.entry
        return line.entry.system.kind == "oracle", line.entry.name, -(line.entry.nfe or 0)

    theirs = [line for line in second.lines if line.published]
    return [first, replace(second, lines=theirs + sorted(lines, key=order))]


def _fill(number: int, results: Results) -> Table:
    study = paper.table(number, results.scale)
    fitting = {
        row.label: [entry for entry in results.entries if _fits(entry, row, results.scale)]
        for row in study.rows
    }
    shared = _shared_changes(
        [fitting[r.label] for r in study.rows if r.published and fitting[r.label]]
    )
    lines = []
    for row in study.rows:
        changes = shared | assignments(row.settings)
        if entry := next((each for each in fitting[row.label] if each.has_just(changes)), None):
            if row.stands_in_for:
                entry.label = row.label
            lines.append(line_of(entry, row, study.headings))
        elif row.published:
            lines.append(Line(tuple(row.cells), row, None))
    return Table(study, results, lines, number, shared)


def _fits(entry: Entry, row: Row, scale: str | None) -> bool:
    system = entry.system
    if scale is None:
        return system.method == paper.AUTHORS.get(row.label)
    has_its_nfe = row.nfe in (None, system.requested_nfe)
    is_its_method = (system.method, system.variant) == (row.method, row.variant)
    return is_its_method and system.scale == scale and has_its_nfe and not entry.is_sweep


def _shared_changes(candidates: Sequence[Sequence[Entry]]) -> Changes:
    """Of the changes that every row has a run with, those that fill most rows; none on a tie."""
    options: set[Changes] = {frozenset()}
    if len(candidates) > 1:
        options |= {
            changes
            for changes in {entry.changes for runs in candidates for entry in runs}
            if all(any(changes <= entry.settings for entry in runs) for runs in candidates)
        }

    def preference(changes: Changes) -> tuple[int, int, list[str]]:
        filled = sum(any(entry.has_just(changes) for entry in runs) for runs in candidates)
        return -filled, len(changes), sorted(changes)

    return min(options, key=preference)


def _free_name(test_set: MixtureSetRecord, scale: str | None, taken: Sequence[str]) -> str:
    """A plain folder name that differs from those taken, even where case does not count."""
    for distinct in chain([False], repeat(True)):
        name = study_name(test_set, scale, distinct=distinct)
        name = slug(name, keep="_.-").strip(".-") or "study"
        if name.casefold() not in map(str.casefold, taken):
            break
        if distinct:
            test_set = test_set.model_copy(update={"name": name})
    return name
