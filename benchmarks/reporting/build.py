"""Writing a folder for each study."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.reporting import figures, overview, readme, tables
from benchmarks.reporting.claims import Verdict, judge
from benchmarks.reporting.grouping import Study, find_studies
from benchmarks.reporting.markup import csv_text, latex, markdown
from benchmarks.storage.files import REPORTS, RESULTS, atomic_path
from benchmarks.storage.records import MixtureSetRecord
from methods.errors import InputError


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


def report(results: Path | str = RESULTS, out: Path | str = REPORTS) -> list[StudyReport]:
    """Write `out/<study>/` for each study, and an overview. The same runs give the same bytes.

    Raises:
        InputError: There is no sound run, or a study's folder holds a `README.md` that is not a
            report.
    """
    judged = [(study, judge(study)) for study in find_studies(Path(results))]
    reports = [_report_on(study, verdicts, Path(out) / study.name) for study, verdicts in judged]
    if (index := overview.index(judged)) and _is_ours(Path(out, "README.md")):
        update_files(Path(out), {"README.md": f"{readme.MARK}\n\n{index}".encode()})
    return reports


def report_on(
    results: Path, out: Path, test_set: MixtureSetRecord, scale: str, chosen: Collection[Path]
) -> StudyReport:
    """Write one study's folder alone. Where several runs fit a row, those in `chosen` fill it."""
    for study in find_studies(results, chosen):
        if (study.test_set.digest, study.scale) == (test_set.digest, scale):
            return _report_on(study, judge(study), out / study.name)
    raise InputError(f"{results}: has no sound run on {test_set.name}")


def refuse_foreign(folder: Path) -> None:
    """Raise if a report in `folder` would replace a README that is not one of ours."""
    if not _is_ours(path := folder / "README.md"):
        raise InputError(f"{path}: not written by the report command; move it, or change --out")


def _is_ours(path: Path) -> bool:
    return not path.exists() or path.read_bytes().startswith(readme.MARK.encode())


def _report_on(study: Study, verdicts: Sequence[Verdict], folder: Path) -> StudyReport:
    refuse_foreign(folder)
    grids = {layout.table.number: tables.grid(study, layout) for layout in study.layouts}
    drawn = figures.draw(study)
    texts = {
        "README.md": readme.text(study, grids.values(), verdicts, drawn),
        "claims.csv": csv_text(readme.claim_records(study, verdicts)),
    }
    for layout in study.layouts:
        number = layout.table.number
        texts[f"table{number}.tex"] = latex(grids[number])
        texts[f"table{number}.csv"] = csv_text(tables.records(study, layout))
    update_files(folder, {name: text.encode() for name, text in texts.items()} | drawn)
    for name in figures.FIGURES.keys() - drawn.keys():
        for file in name, figures.as_pdf(name):
            (folder / file).unlink(missing_ok=True)

    printable = {number: markdown(grid) for number, grid in grids.items()}
    return StudyReport(study.name, study.scale, study.test_set.digest, folder, printable)


def update_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write those that have changed."""
    for name, contents in files.items():
        path = folder / name
        if not path.is_file() or path.read_bytes() != contents:
            with atomic_path(path) as temporary:
                temporary.write_bytes(contents)
