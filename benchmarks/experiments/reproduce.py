"""`reproduce`: the paper's tables, or a study of the user's own."""

import logging
import os
from collections.abc import Sequence
from itertools import chain, count
from pathlib import Path

from benchmarks.data import open_corpus
from benchmarks.evaluation import ScoreOptions
from benchmarks.evaluation.external import score_on
from benchmarks.experiments.launcher import Launcher
from benchmarks.experiments.plan import Goal
from benchmarks.experiments.train_and_run import set_to_score, with_flags
from benchmarks.metrics.registry import known_metrics
from benchmarks.reporting.build import report_on, stored_tables, write_study
from benchmarks.reporting.folder import ReportFolder
from benchmarks.runtime.ranks import is_launched
from benchmarks.storage.files import ASSETS, REPORTS, RESULTS, PathLike
from benchmarks.storage.runs import Run, find_runs, load_run
from benchmarks.studies.controls import ADDITIONS, pilot_at
from benchmarks.studies.paper import open_study
from benchmarks.studies.rows import PlannedRun, runs_of, study_rows
from benchmarks.studies.study import MAX_SEEDS, Row, Study
from benchmarks.systems.recipe import resolve_data
from methods.errors import InputError, unknown_name
from methods.plugin_files import with_plugin_files
from methods.settings import Overrides

logger = logging.getLogger(__name__)


def reproduce(
    tables: Sequence[int] = (1, 2),
    *,
    study: PathLike | None = None,
    scale: str | None = None,
    data: PathLike | None = None,
    retrain: bool = False,
    controls: bool = False,
    sweep: bool = False,
    seeds: int | None = None,
    pilot: bool = True,
    force: bool = False,
    limit: int | None = None,
    metrics: Sequence[str] | None = None,
    settings: Overrides | None = None,
    subset: str | None = None,
    mixtures: str | None = None,
    channel: int | None = None,
    device: str | None = None,
    jobs: int | None = None,
    slurm: PathLike | None = None,
    dry_run: bool = False,
    rates: PathLike | None = None,
    out: PathLike = ".",
) -> dict[int, str]:
    """Train what has no checkpoint, evaluate what has no scores, and write the report.

    The arguments are the flags of `python -m benchmarks.reproduce`; `settings` is `--set`.

    Returns:
        The Markdown of each table by its number, where a study's is 0; nothing for a dry run.
    """
    if is_launched():
        raise InputError("reproduce starts its own processes; run it without a launcher")
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}")
    if seeds is not None and not 1 <= seeds <= MAX_SEEDS:
        raise InputError(f"seeds must be from 1 to {MAX_SEEDS}, not {seeds}")
    launcher = Launcher(Path(out), device, jobs, slurm, dry_run, rates)
    overrides = with_flags(settings, subset, mixtures, channel)

    if study is not None:
        if controls or sweep or tuple(tables) != (1, 2):
            raise InputError(
                "--study names its own rows: it takes no --tables, --controls or --sweep"
            )
        own, folder = open_study(study, scale), _folder_of(Path(study), launcher.root)
        flags: dict[str, object] = {
            "scale": scale,
            "data": data and str(data),
            "limit": limit,
            "metrics": metrics,
        }
        flags |= {"seeds": seeds and [*range(seeds)], "settings": {**own.settings, **overrides}}
        own = own.model_copy(update={name: v for name, v in flags.items() if v is not None})
        with with_plugin_files(map(Path, own.plugins)):
            return _run_study(own, folder, launcher, retrain=retrain, force=force)

    if seeds is None:
        seeds = ADDITIONS["seeds_of_a_retraining"].get(scale, 1) if retrain else 1
    rows = study_rows(tables, scale, overrides, controls, sweep=sweep, seeds=seeds)
    scale = rows[0].recipe.scale
    first = pilot_at(scale) if pilot else None
    goal = Goal(rows, data, limit, ScoreOptions(metrics, force), retrain, pilot=first)
    if (outcome := launcher.bring_up_to_date(goal)) is None:
        return {}
    if outcome.lost < len(rows):
        folders = launcher.root / RESULTS, launcher.root / REPORTS
        report = report_on(*folders, outcome.test_set, scale, list(outcome.folders.values()))
    outcome.raise_for_failures(len(rows))
    logger.info("the report is in %s", report.folder)
    return {table: report.tables[table] for table in tables}


def after_the_demo(tables: Sequence[int]) -> list[str]:
    """The tables of a study with no aids, from the runs that come with the package."""
    ending, packed = ADDITIONS["after_the_demo"], ASSETS / RESULTS  # only a wheel has it
    results = packed if packed.is_dir() else ASSETS.parents[1] / RESULTS
    stored = stored_tables(results / ending["study"])
    return [ending["text"].format(number=number, table=stored[number]) for number in tables]


def _folder_of(path: Path, root: Path) -> ReportFolder:
    """That of a study's report, which no other report has."""
    owner = Path(os.path.relpath(path.resolve(), root.resolve())) if path.is_file() else path
    longer = f"{path.resolve().parent.name}-{path.stem}"
    names = chain([path.stem, longer], (f"{longer}-{number}" for number in count(2)))
    folders = (ReportFolder(root / REPORTS / name, f"--study {owner.as_posix()}") for name in names)
    return next(folder for folder in folders if not folder.is_taken)


def _run_study(
    study: Study, folder: ReportFolder, launcher: Launcher, *, retrain: bool, force: bool
) -> dict[int, str]:
    planned, results = _planned(study), launcher.root / RESULTS
    options = ScoreOptions(study.metrics, force)
    runs = {row.label: _finished(row) for row in study.rows if row.run}
    _check_claims(study, results, list(chain(*runs.values())))
    if not launcher.dry_run:
        outside = (row for row in study.rows if row.estimates)
        runs |= {row.label: [_scored(row, study, results, options)] for row in outside}
    if every := list(chain(*planned.values())):
        goal = Goal(every, study.data, study.limit, options, retrain, same_corpus=True)
        if done := launcher.bring_up_to_date(goal):
            done.raise_for_failures(len(every))
            runs |= {n: [load_run(done.folders[r]) for r in own] for n, own in planned.items()}
    if launcher.dry_run:
        return {}
    written = write_study(study, runs, find_runs(results), folder)
    logger.info("the report is in %s", written.folder)
    return {0: written.markdown}


def _planned(study: Study) -> dict[str, list[PlannedRun]]:
    planned: dict[str, list[PlannedRun]] = {}
    for row in (row for row in study.rows if row.method):
        try:
            own = runs_of(row, study)
        except InputError as error:
            raise InputError(f"row {row.label!r}: {error}") from None
        if same := [label for label, runs in planned.items() if set(runs) & set(own)]:
            raise InputError(f"the rows {same[0]!r} and {row.label!r} are the same system")
        planned[row.label] = own
    return planned


def _check_claims(study: Study, results: Path, runs: Sequence[Run]) -> None:
    """Refuse a metric that can neither be computed nor has been imported into a run."""
    known = set(known_metrics())
    if any(claim.metric not in known for claim in study.claims):
        known |= {name for run in (*runs, *find_runs(results)) for name in run.record.metrics}
    if unknown := [claim.metric for claim in study.claims if claim.metric not in known]:
        raise unknown_name("metric of a claim", unknown[0], sorted(known))


def _finished(row: Row) -> list[Run]:
    return [load_run(each) for each in ([row.run] if isinstance(row.run, str) else row.run or [])]


def _scored(row: Row, study: Study, results: Path, options: ScoreOptions) -> Run:
    """Another toolkit's estimates of the study's own test set."""
    settings = {name: v for name, v in study.settings.items() if name.startswith("data.")}
    corpus = open_corpus(study.data, resolve_data(study.scale, settings))
    test_set = set_to_score(corpus, study.split, study.limit)
    return score_on(test_set, Path(row.estimates or ""), row.label, options, results)
