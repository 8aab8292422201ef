"""`reproduce`: like make, bring the paper's tables up to date with the least work."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.cost.rates import CheckRecord, check_path, load_check
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.experiments import forecast
from benchmarks.experiments.local import InThisProcess, Pool, local_slots
from benchmarks.experiments.plan import Plan
from benchmarks.experiments.schedule import Runner, run_jobs
from benchmarks.experiments.single import with_flags
from benchmarks.experiments.slurm_resources import Resources, read_resources
from benchmarks.experiments.tasks import EvaluationTask
from benchmarks.metrics.registry import choose_metrics
from benchmarks.reporting import report_on
from benchmarks.runtime.devices import Placement
from benchmarks.runtime.ranks import is_launched
from benchmarks.storage.files import REPORTS, RESULTS, RUNS, PathLike
from benchmarks.storage.runs import study_name
from benchmarks.studies.controls import pilot_at
from benchmarks.studies.rows import SEEDS_OF_A_RETRAINING, study_rows
from methods.errors import InputError
from methods.settings import Overrides

logger = logging.getLogger(__name__)


def reproduce(
    tables: Sequence[int] = (1, 2),
    *,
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
        The Markdown of each table by its number; nothing for a dry run.
    """
    if is_launched():
        raise InputError("reproduce starts its own processes; run it without a launcher")
    for name, count in {"jobs": jobs, "seeds": seeds}.items():
        if count is not None and count < 1:
            raise InputError(f"{name} must be at least 1, not {count}")
    choose_metrics(metrics, None)  # a mistyped name must not wait for the trainings to end
    resources = None if slurm is None else read_resources(Path(slurm))
    if seeds is None:
        seeds = SEEDS_OF_A_RETRAINING.get(scale or "", 1) if retrain else 1
    overrides = with_flags(settings, subset, mixtures, channel)
    rows = study_rows(tables, scale, overrides, controls, sweep=sweep, seeds=seeds)
    root, corpus = Path(out), None if data is None else Path(data).expanduser()
    scale = rows[0].recipe.scale
    make_plan = partial(Plan, rows, retrain=retrain, limit=limit, metrics=metrics, force=force)
    make_plan = partial(make_plan, pilot=pilot_at(scale) if pilot else None)

    if dry_run and corpus and not corpus.exists():
        logger.info("%s does not exist yet: assuming a full test set, and no earlier work", corpus)
        with TemporaryDirectory() as empty:
            plan = make_plan(None, Path(empty))
        size = min(filter(None, (limit, rows[0].recipe.data.test_mixtures)))
    else:
        checked = partial(EvaluationTask.is_done, device=device)
        plan = make_plan(corpus, root, is_done=EvaluationTask.seems_done if dry_run else checked)
        size = len(plan.test_set)
    reused = ", and their scores are reused (see --force)" * bool(plan.current)
    logger.info("%d of %d rows are up to date%s", plan.current, len(rows), reused)
    for name, cause in plan.failures.items():
        logger.error("%s cannot start: %s", name, cause)
    if dry_run:
        if plan.jobs:
            logger.info("%s", forecast.counted(plan.jobs, size, _rates(rates, root, device)))
        return {}

    failures = dict(plan.failures)
    if plan.jobs:
        logger.info("%s", forecast.listed(plan.jobs, size))
        if any(job.needs for job in plan.jobs):  # nor must a broken library
            with closing(ScoringPool(1)) as scorers:
                scorers.check(choose_metrics(metrics, plan.test_set.record))
        logs = root / RUNS / "jobs" / study_name(plan.test_set.record, scale)
        with closing(_runner(plan, logs, device, jobs, resources)) as runner:
            failures |= run_jobs(plan.jobs, runner)
    lost = sum(name.startswith("run-") for name in failures)
    if lost < len(rows):
        is_local = resources is None
        done = [] if failures else [task.folder(device, is_local=is_local) for task in plan.tasks]
        own = report_on(root / RESULTS, root / REPORTS, plan.test_set.record, scale, done)
    if failures:
        name, cause = next(iter(failures.items()))
        raise InputError(f"{lost} of {len(rows)} rows failed; the first cause was {name}: {cause}")
    logger.info("the report is in %s", own.folder)
    return {table: own.tables[table] for table in tables}


def _rates(named: PathLike | None, root: Path, device: str | None) -> CheckRecord | None:
    """The record of `check` that was named, or else that of this machine's device, if any."""
    if named:
        return load_check(Path(named))
    with suppress(InputError):  # a dry run may name a device that only a cluster's nodes have
        if (own := check_path(root / RESULTS, Placement.choose(device, "fp32").name)).exists():
            named = own
    return load_check(Path(named)) if named else None


def _runner(
    plan: Plan,
    logs: Path,
    device: str | None,
    at_once: int | None,
    resources: Mapping[str, Resources] | None,
) -> Runner:
    if resources:
        from benchmarks.experiments.slurm import Cluster

        return Cluster(resources, logs, device, at_once or len(plan.jobs))
    alone = at_once == 1 or len(plan.jobs) == 1
    slots = local_slots(device, 1 if alone else at_once)
    return InThisProcess(slots[0]) if alone else Pool(slots, logs)
