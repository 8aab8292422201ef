"""`reproduce --study`: a user's own rows, from a file to their report."""

from pathlib import Path
from typing import Any

from benchmarks.data import open_corpus
from benchmarks.evaluation.external import score_on
from benchmarks.experiments.single import set_to_score
from benchmarks.experiments.workplace import Workplace
from benchmarks.reporting import Comparison
from benchmarks.reporting.build import refuse_foreign
from benchmarks.reporting.own_report import write_comparison
from benchmarks.reporting.own_rows import labelled
from benchmarks.storage.files import REPORTS, RESULTS, PathLike
from benchmarks.storage.runs import Run, load_run
from benchmarks.studies.built_in import BUILT_IN
from benchmarks.studies.rows import PlannedRun, runs_of
from benchmarks.studies.study_file import StudyFile, StudyRow, read_study
from benchmarks.systems.recipe import resolve_data
from methods.errors import InputError, unknown_name
from methods.plugin_files import with_plugin_files


def open_study(named: PathLike) -> StudyFile:
    """A study's file, or a built-in study by its name."""
    path = Path(named)
    if path.suffix or path.is_file():
        return read_study(path)
    if str(named) not in BUILT_IN:
        raise unknown_name("study", str(named), BUILT_IN)
    return BUILT_IN[str(named)]()


def run_study(
    study: StudyFile, name: str, place: Workplace, *, retrain: bool, force: bool
) -> Comparison | None:
    """Train and score what it lacks, and write `reports/NAME`. A dry run returns None."""
    folder = place.root / REPORTS / name
    refuse_foreign(folder)
    with with_plugin_files(map(Path, study.plugins)):
        planned = _planned(study)
        runs = {
            row.label: [_outside_run(row, study, place.root, force)]
            for row in study.rows
            if row.method is None and not place.dry_run
        }
        if every := [run for own in planned.values() for run in own]:
            options: dict[str, Any] = {"retrain": retrain, "force": force, "same_corpus": True}
            done = place.bring_up_to_date(every, study.data, study.limit, study.metrics, **options)
            if done:
                done.raise_for_failures(len(every))
                runs |= {n: [load_run(done.folders[r]) for r in own] for n, own in planned.items()}
    if place.dry_run:
        return None
    rows = labelled({row.label: runs[row.label] for row in study.rows})
    baseline = next((row for row in rows if row.label == study.baseline), rows[0])
    return write_comparison(rows, folder, study.title, study.metrics, baseline, study.claims)


def _planned(study: StudyFile) -> dict[str, list[PlannedRun]]:
    planned: dict[str, list[PlannedRun]] = {}
    for row in (row for row in study.rows if row.method):
        try:
            own = runs_of(row, study)
        except InputError as error:
            raise InputError(f"row {row.label!r}: {error}") from None
        for label in (label for label, runs in planned.items() if set(runs) & set(own)):
            raise InputError(f"the rows {label!r} and {row.label!r} are the same system")
        planned[row.label] = own
    return planned


def _outside_run(row: StudyRow, study: StudyFile, root: Path, force: bool) -> Run:
    """A finished run, or another toolkit's estimates of the study's own test set."""
    if row.estimates is None:
        return load_run(Path(row.run or ""))
    settings = {name: v for name, v in study.settings.items() if name.startswith("data.")}
    corpus = open_corpus(study.data, resolve_data(study.scale, settings))
    test_set = set_to_score(corpus, study.split, study.limit)
    how: dict[str, Any] = {"name": row.label, "metrics": study.metrics, "force": force}
    return score_on(test_set, Path(row.estimates), results=root / RESULTS, **how)
