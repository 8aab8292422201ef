"""`compare`, and the report of a study file: the user's rows, and nothing of the paper's."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.reporting import readme
from benchmarks.reporting.build import refuse_foreign, update_files
from benchmarks.reporting.markup import csv_text, latex, markdown
from benchmarks.reporting.own_rows import Row, grouped
from benchmarks.reporting.own_tables import OwnTable, as_pdf
from benchmarks.storage.files import PathLike
from benchmarks.storage.runs import Run, load_run
from benchmarks.studies.study_file import OwnClaim
from methods.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Comparison:
    """A report on a user's rows: where its files are, and its tables as Markdown."""

    folder: Path
    markdown: str


def compare(
    runs: Sequence[Run | PathLike],
    *,
    out: PathLike,
    baseline: Run | PathLike | None = None,
    metrics: Sequence[str] | None = None,
    title: str = "Comparison",
) -> Comparison:
    """Write tables and a plot of finished runs. Those that differ in their seeds alone are pooled.

    The arguments are the flags of `python -m benchmarks.compare`.
    """
    named = [runs] if isinstance(runs, Run | str | Path) else list(runs)
    loaded = [_loaded(each) for each in [*named, baseline] if each is not None]
    rows = grouped(loaded)
    chosen = (loaded[-1] if baseline is not None else loaded[0]).folder.resolve()
    (reference,) = [row for row in rows if chosen in [run.run.folder for run in row.runs]]
    return write_comparison(rows, Path(out), title, metrics, reference)


def write_comparison(
    rows: Sequence[Row],
    folder: Path,
    title: str,
    metrics: Sequence[str] | None,
    baseline: Row,
    claims: Sequence[OwnClaim] = (),
) -> Comparison:
    """One table for each test set. In one that lacks the baseline, the first row serves."""
    refuse_foreign(folder)
    sets: dict[str, list[Row]] = {}
    for row in rows:
        sets.setdefault(row.entry.run.record.test_set.digest, []).append(row)
    if len(sets) > 1:
        logger.warning("the rows are on %d test sets, and each gets its own table", len(sets))
    tables = []
    for own in sets.values():
        labels = {row.label for row in own}
        own_claims = [claim for claim in claims if {claim.better, claim.worse} <= labels]
        reference = next((row for row in own if row is baseline), own[0])
        tables.append(OwnTable(title, own, metrics, reference, own_claims))
    if sum(len(table.claims) for table in tables) < len(claims):
        raise InputError("a claim compares rows on different test sets, which cannot be paired")

    grids = [grid for table in tables for grid in table.grids()]
    text = "\n".join(map(markdown, grids))
    texts = {
        "README.md": f"{readme.MARK}\n\n{text}",
        "table.tex": "\n".join(map(latex, grids)),
        "table.csv": csv_text([record for table in tables for record in table.records()]),
    }
    files = {name: each.encode() for name, each in texts.items()} | {"plot.pdf": as_pdf(tables)}
    if not (folder / "README.md").exists():
        for name in (name for name in files if (folder / name).exists()):
            raise InputError(
                f"{folder / name}: is not of an earlier report; move it, or change --out"
            )
    update_files(folder, files)
    return Comparison(folder, text)


def _loaded(run: Run | PathLike) -> Run:
    return run if isinstance(run, Run) else load_run(Path(run))
