"""Evaluating a system on a test set: like make, it does only the work that is missing."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from benchmarks.evaluation import reuse, run_folder
from benchmarks.evaluation.estimates import Trial
from benchmarks.evaluation.identity import Tolerance
from benchmarks.evaluation.journal import Journal, ScoredMixture
from benchmarks.evaluation.loop import EvaluationLoop
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.evaluation.run_tables import assemble_run
from benchmarks.evaluation.score_mixture import transcripts_for
from benchmarks.metrics.registry import choose_metrics, is_computable, known_metrics
from benchmarks.runtime.logs import NOTES
from benchmarks.runtime.ranks import ALONE, Ranks
from benchmarks.storage.records import WARNING, RunRecord
from benchmarks.storage.runs import Run, load_run
from methods.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Work:
    """What a run's folder has, and what it lacks.

    Attributes:
        record: That of the run which it holds, if any.
        stored: That run's mixtures, if its scores hold.
        earlier: Those, and the ones that an interrupted evaluation has scored.
        audio: The files to save, if any.
    """

    record: RunRecord | None
    stored: reuse.Entries
    earlier: reuse.Entries
    metrics: list[str]
    audio: list[str]


def evaluate(
    trial: Trial,
    out: Path,
    *,
    metrics: Sequence[str] | None = None,
    device: str | None = None,
    flops: Callable[[], float | None] = lambda: None,
    workers: int | ScoringPool | None = None,
    save_audio: bool = False,
    force: bool = False,
    ranks: Ranks = ALONE,
) -> Run:
    """Score a system on every mixture, and store the run in `out`.

    A current run is returned as it is, or gains what it lacks. An interrupted one goes on. Any
    other run of the same method and variant is set aside once the new one is complete.

    Args:
        metrics: Column names; by default those that suit the test set.
        device: Where the system runs, for the record.
        flops: Counts `separation_flops`. That takes seconds, so it waits until a record is written.
        workers: The number of scoring processes; by default one for each available core. Or
            scorers that the caller keeps for further evaluations.
        save_audio: Also write the estimates to `audio/s1`, `audio/s2`, ... in reference order.
        force: Compute every score again.
        ranks: Processes that all make this call, and divide the mixtures. The first one locks the
            folder and writes the run; each returns it.
    """
    out, wanted = Path(out), choose_metrics(metrics, trial.test_set.record)
    with ExitStack() as held:
        if not isinstance(workers, ScoringPool):
            workers = held.enter_context(closing(ScoringPool(workers)))
        scorers = workers

        def begin() -> Run | _Work:
            run = None if force else reuse.complete_run(trial, out, wanted, save_audio)
            if run and reuse.still_holds(run, trial):
                logger.info("%s: nothing has changed, so its scores are reused (see --force)", out)
                return _described_as(trial, run)
            transcripts_for(wanted, trial.test_set)
            scorers.check(wanted)
            record = held.enter_context(run_folder.opened(out))
            return _missing_work(trial, out, record, wanted, save_audio, force)

        outcome = ranks.from_first(begin)
        while isinstance(work := outcome, _Work):
            journal = Journal(out, work.earlier, ranks.index)
            EvaluationLoop(trial, out, work.metrics, save_audio, journal, scorers).run(ranks)
            added = [entry for share in ranks.gather(journal.added) for entry in share]
            outcome = ranks.from_first(partial(_finish, trial, out, work, added, device, flops))
    for note in work.record.warnings if ranks.index == 0 else []:
        logging.getLogger(NOTES).warning("%s: %s", out, note)
    return work


def _described_as(trial: Trial, run: Run) -> Run:
    """`run`, with today's label and departures, and any warning that was not known then."""
    system, record = trial.system, run.record
    texts = {"label": system.label, "departures": system.departures}
    warnings = [note for note in (*trial.test_set.notes, *trial.notes) if note.startswith(WARNING)]
    notes = list(dict.fromkeys([*record.notes, *warnings]))
    record = record.model_copy(
        update={"system": record.system.model_copy(update=texts), "notes": notes}
    )
    if record != run.record:
        run_folder.rewrite_record(run.folder, record)
    return replace(run, record=record)


def _missing_work(
    trial: Trial,
    out: Path,
    record: RunRecord | None,
    wanted: Sequence[str],
    save_audio: bool,
    force: bool,
) -> _Work:
    if record and (held := reuse.title(record.system)) != reuse.title(trial.system):
        raise InputError(
            f"{out}: holds a run of {held}, not {reuse.title(trial.system)}; choose another folder"
        )
    names, count = trial.test_set.names if save_audio else [], trial.test_set.record.num_sources
    audio = [file for name in names for file in run_folder.audio_names(name, count)]
    run_folder.check_audio_is_ours(out, audio)

    stored: reuse.Entries = {}
    if record:
        try:
            run = load_run(out)
        except InputError as damage:
            logger.warning("%s; scoring again", damage)
        else:
            if not (stored := reuse.stored_entries(run, trial)):
                logger.info("%s: the system, its output or the test set has changed", out)
    kept = []
    if record and stored:
        outdated = reuse.outdated_columns(record)
        if clash := [name for name in outdated & set(wanted) if record.columns[name].imported]:
            raise InputError(f"{out}: its column {clash[0]} was imported, and is not this metric")
        if redone := sorted(outdated & set(wanted)):
            logger.info("%s: the metric %s has changed, and is computed again", out, redone[0])
        stored = reuse.without(stored, redone)
        kept = [name for name in record.metrics if is_computable(name) and name not in outdated]
    metrics = [name for name in known_metrics() if name in (*wanted, *kept)]
    return _Work(
        record, stored, reuse.resume(trial, out, stored, metrics, force=force), metrics, audio
    )


def _finish(
    trial: Trial,
    out: Path,
    work: _Work,
    added: list[ScoredMixture],
    device: str | None,
    flops: Callable[[], float | None],
) -> Run | _Work:
    """Store the run, unless the new scores show that earlier ones came from other estimates."""
    same = Tolerance.of(trial.system).same_ratios
    entries = work.earlier | {entry.mixture: entry for entry in added}
    is_as_before = all(same(old.sources, entries[n].sources) for n, old in work.earlier.items())
    if not is_as_before and len(added) < len(entries):
        logger.info("%s: the system's output has changed; scoring all of it again", out)
        return replace(
            work, stored={}, earlier=reuse.resume(trial, out, {}, work.metrics, force=True)
        )

    holds = bool(work.stored) and all(
        same(old.sources, entries[name].sources) for name, old in work.stored.items()
    )
    in_order = [entries[name] for name in trial.test_set.names]
    kept = work.record if holds else None
    run = assemble_run(trial, out, in_order, work.metrics, kept, device, flops())
    audio = work.audio or (None if holds else [])
    replaces_another = work.record is not None and not holds
    return run_folder.save_run(run, trial.test_set.manifest(), audio, set_aside=replaces_another)
