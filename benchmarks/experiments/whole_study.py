"""`reproduce`: the paper's tables, or a study of the user's own."""

import logging
from collections.abc import Sequence
from pathlib import Path

from benchmarks.experiments.own_study import open_study, run_study
from benchmarks.experiments.single import with_flags
from benchmarks.experiments.slurm_resources import read_resources
from benchmarks.experiments.workplace import Workplace
from benchmarks.reporting import report_on
from benchmarks.runtime.ranks import is_launched
from benchmarks.storage.files import REPORTS, RESULTS, PathLike
from benchmarks.studies.controls import pilot_at
from benchmarks.studies.rows import SEEDS_OF_A_RETRAINING, study_rows
from methods.errors import InputError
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
    for name, count in {"jobs": jobs, "seeds": seeds}.items():
        if count is not None and count < 1:
            raise InputError(f"{name} must be at least 1, not {count}")
    resources = None if slurm is None else read_resources(Path(slurm))
    place = Workplace(Path(out), device, jobs, resources, dry_run, rates)
    overrides = with_flags(settings, subset, mixtures, channel)

    if study is not None:
        if controls or sweep or tuple(tables) != (1, 2):
            raise InputError(
                "--study names its own rows: it takes no --tables, --controls or --sweep"
            )
        own = open_study(study)
        flags: dict[str, object] = {
            "scale": scale,
            "data": data and str(data),
            "limit": limit,
            "metrics": metrics,
        }
        flags |= {"seeds": seeds and [*range(seeds)], "settings": {**own.settings, **overrides}}
        own = own.model_copy(update={name: v for name, v in flags.items() if v is not None})
        if not (done := run_study(own, Path(study).stem, place, retrain=retrain, force=force)):
            return {}
        logger.info("the report is in %s", done.folder)
        return {0: done.markdown}

    if seeds is None:
        seeds = SEEDS_OF_A_RETRAINING.get(scale or "", 1) if retrain else 1
    rows = study_rows(tables, scale, overrides, controls, sweep=sweep, seeds=seeds)
    scale = rows[0].recipe.scale
    first = pilot_at(scale) if pilot else None
    outcome = place.bring_up_to_date(
        rows, data, limit, metrics, retrain=retrain, force=force, pilot=first
    )
    if outcome is None:
        return {}
    if outcome.lost < len(rows):
        folders = place.root / RESULTS, place.root / REPORTS
        report = report_on(*folders, outcome.test_set, scale, list(outcome.folders.values()))
    outcome.raise_for_failures(len(rows))
    logger.info("the report is in %s", report.folder)
    return {table: report.tables[table] for table in tables}
