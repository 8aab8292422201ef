"""Which run fills which row of the paper's tables."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from benchmarks.reporting.named_runs import Changes, Entry, seed_repeats
from benchmarks.studies import paper


@dataclass(frozen=True)
class Line:
    """A line of a table: a row of the paper, a run, or both."""

    cells: tuple[str, ...]
    row: paper.Row | None
    entry: Entry | None


@dataclass(frozen=True)
class Layout:
    """One of the paper's tables, filled with runs.

    Attributes:
        shared_changes: The changed settings that all of the paper's rows were run with.
    """

    table: paper.Table
    lines: tuple[Line, ...]
    shared_changes: Changes

    @property
    def entries(self) -> list[Entry]:
        return [line.entry for line in self.lines if line.entry]

    @property
    def filled(self) -> dict[str, Entry]:
        """The runs that fill the paper's rows, by row id."""
        return {line.row.id: line.entry for line in self.lines if line.row and line.entry}


def lay_out(entries: Sequence[Entry]) -> list[Layout]:
    """Fill both tables. A run that neither fills nor repeats a row is added to the last."""
    *others, last = layouts = [_fill(table, entries) for table in paper.tables()]
    filled = {entry for layout in layouts for entry in layout.entries}
    placed = filled | {each for entry in filled for each in seed_repeats(entry, entries).values()}
    further = sorted(
        (entry for entry in entries if entry not in placed and not entry.is_sweep),
        key=lambda entry: (entry.system.kind == "oracle", entry.title, -(entry.nfe or 0)),
    )
    lines = [Line((entry.name, _nfe_cell(entry, last.table)), None, entry) for entry in further]
    return [*others, replace(last, lines=(*last.lines, *lines))]


def _fill(table: paper.Table, entries: Sequence[Entry]) -> Layout:
    candidates = [[entry for entry in entries if _matches(entry, row)] for row in table.rows]
    shared = _shared_changes([runs for runs in candidates if runs])
    lines = []
    for row, runs in zip(table.rows, candidates, strict=True):
        entry = next((entry for entry in runs if entry.has_just(shared)), None)
        first = row.cells[0]
        if entry:
            # A method's own label may say more than the paper's: that it is a reconstruction, say.
            title = entry.title if entry.title.startswith(first) else first
            first = ", ".join([title, *_row_details(entry, row)])
        lines.append(Line((first, *row.cells[1:]), row, entry))
    return Layout(table, tuple(lines), shared)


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


def _matches(entry: Entry, row: paper.Row) -> bool:
    return not entry.is_sweep and entry.recipe[:3] == (row.method, row.variant, row.nfe)


def _row_details(entry: Entry, row: paper.Row) -> list[str]:
    """The details to show in a row of the paper. Its changes are shared, and stated in a note."""
    details = [detail for detail in entry.details if detail != entry.changes_name]
    return details if entry.nfe == row.nfe else [*details, f"{entry.nfe:g} NFE counted"]


def _nfe_cell(entry: Entry, table: paper.Table) -> str:
    for row in table.rows:
        if _matches(entry, row) and entry.nfe == row.nfe and (entry.control or not entry.changes):
            return row.cells[-1]
    return f"{entry.nfe:g}" if entry.nfe else "–"
