"""`report` and `compare`, and the files that they and `reproduce` write."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.reporting import figures, overview, page
from benchmarks.reporting import tables as grids
from benchmarks.reporting.discover import find_studies, name_runs, own_tables
from benchmarks.reporting.entries import by_seeds
from benchmarks.reporting.filled import Table
from benchmarks.reporting.folder import BY_COMPARE, BY_REPORT, README, ReportFolder
from benchmarks.reporting.markup import Grid, csv_text, latex, markdown
from benchmarks.reporting.verdicts import Verdict, judge_all
from benchmarks.storage.files import REPORTS, RESULTS, PathLike
from benchmarks.storage.records import MixtureSetRecord
from benchmarks.storage.runs import Run, load_run
from benchmarks.studies.study import Row, Study
from methods.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class StudyReport:
    """The report on the runs of one scale on one test set.

    Attributes:
        scale: None for a study of external systems alone.
        folder: Where its `README.md` and other files are.
        tables: The Markdown of Table 1 and Table 2, by number, with their notes.
    """

    name: str
    scale: str | None
    test_set_digest: str
    folder: Path
    tables: dict[int, str]


@dataclass(frozen=True)
class Comparison:
    """A report on a user's rows: where its files are, and its tables as Markdown."""

    folder: Path
    markdown: str


def report(results: Path | str = RESULTS, out: Path | str = REPORTS) -> list[StudyReport]:
    """Write `out/<study>/` for each study, and an overview. The same runs give the same bytes.

    Raises:
        InputError: There is no sound run, or a study's folder holds something else.
    """
    studies = find_studies(Path(results))
    judged = {name: _verdicts(tables) for name, tables in studies.items()}
    reports = [_write_paper(Path(out, name), studies[name], judged[name]) for name in studies]
    top = ReportFolder(Path(out), BY_REPORT)
    if (index := overview.index(studies, judged)) and not top.is_taken:
        top.write({README: index.encode()})
    return reports


def report_on(
    results: Path, out: Path, test_set: MixtureSetRecord, scale: str, chosen: Collection[Path]
) -> StudyReport:
    """Write one study's folder alone. Where several runs fit a row, those in `chosen` fill it."""
    for name, tables in find_studies(results, chosen).items():
        if (tables[0].results.test_set.digest, tables[0].results.scale) == (test_set.digest, scale):
            return _write_paper(out / name, tables, _verdicts(tables))
    raise InputError(f"{results}: has no sound run on {test_set.name}")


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
    given = [runs] if isinstance(runs, Run | str | Path) else list(runs)
    loaded = [_loaded(each) for each in [*given, baseline] if each is not None]
    if not (unique := {run.folder: run for run in loaded}):
        raise InputError("there is no run to compare")
    groups = by_seeds(list(unique.values()))
    groups.sort(key=lambda group: min(list(unique).index(run.folder) for run in group))
    entries, chosen = {}, loaded[0 if baseline is None else -1].folder
    for entry in name_runs(groups):
        name = entry.full_name  # it may stand on another test set too
        entries[f"{name}, in {entry.run.folder.parent.name}" if name in entries else name] = entry
    study = Study(
        title=title,
        metrics=None if metrics is None else list(metrics),
        baseline=next(n for n, e in entries.items() if chosen in [run.folder for run in e.runs]),
        rows=[Row(label=label, run=str(entry.run.folder)) for label, entry in entries.items()],
    )
    own = {label: entry.runs for label, entry in entries.items()}
    return write_study(study, own, [], ReportFolder(Path(out), BY_COMPARE))


def write_study(
    study: Study, runs: Mapping[str, list[Run]], stored: Sequence[Run], folder: ReportFolder
) -> Comparison:
    """Report on a study's own rows, with a table for each test set. See `own_tables`."""
    tables = own_tables(study, runs, stored)
    if len(tables) > 1:
        logger.warning("the rows are on %d test sets, and each gets its own table", len(tables))
    if len(verdicts := _verdicts(tables)) < len(study.claims):
        raise InputError("a claim compares rows on different test sets, which cannot be paired")
    means, name = list(map(grids.means, tables)), folder.path.resolve().name
    details = [*map(grids.differences, tables), grids.claims(tables, verdicts)]
    details = [grid for grid in details if grid.rows]
    texts = {
        "table.tex": _floats(means, name),
        **({"details.tex": _floats(details, f"{name}-details")} if details else {}),
        "table.csv": csv_text([each for table in tables for each in grids.long_records(table)]),
    }
    _write(folder, study.title, tables, verdicts, texts, {"plot.pdf": figures.means_pdf(tables)})
    return Comparison(folder.path, "\n".join(map(markdown, means + details)))


def stored_tables(results: Path) -> dict[int, str]:
    """The Markdown of the paper's tables for the one study under `results`. Nothing is written."""
    tables = next(iter(find_studies(results).values()))
    return {n: markdown(grids.means(table)) for n, table in enumerate(tables, start=1)}


def _write_paper(folder: Path, tables: Sequence[Table], verdicts: Sequence[Verdict]) -> StudyReport:
    means, texts = {n: grids.means(table) for n, table in enumerate(tables, start=1)}, {}
    for number, table in enumerate(tables, start=1):
        texts[f"table{number}.tex"] = latex(means[number], f"{folder.name}-table{number}")
        texts[f"table{number}.csv"] = csv_text(grids.wide_records(table))
    title, drawn = f"Study {folder.name}", figures.draw(*tables)
    _write(ReportFolder(folder, BY_REPORT), title, tables, verdicts, texts, drawn)
    results, printable = tables[0].results, {n: markdown(grid) for n, grid in means.items()}
    return StudyReport(folder.name, results.scale, results.test_set.digest, folder, printable)


def _write(
    folder: ReportFolder,
    title: str,
    tables: Sequence[Table],
    verdicts: Sequence[Verdict],
    texts: dict[str, str],
    drawn: dict[str, bytes],
) -> None:
    if verdicts:
        is_synthetic = tables[0].results.test_set.synthetic
        texts["claims.csv"] = csv_text(grids.claim_records(verdicts, is_synthetic))
    texts[README] = page.text(title, tables, verdicts, [*texts, *drawn])
    folder.write({name: text.encode() for name, text in texts.items()} | drawn)


def _floats(shown: Sequence[Grid], label: str) -> str:
    return "\n".join(latex(g, f"{label}-{n}" if n > 1 else label) for n, g in enumerate(shown, 1))


def _verdicts(tables: Sequence[Table]) -> list[Verdict]:
    return [verdict for table in tables for verdict in judge_all(table)]


def _loaded(run: Run | PathLike) -> Run:
    run = run if isinstance(run, Run) else load_run(Path(run))
    return replace(run, folder=run.folder.resolve())
