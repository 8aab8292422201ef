"""Evaluating a system on a test set: like make, it does only the work that is missing."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.evaluation import run_folder
from benchmarks.evaluation.journal import Journal, ScoredMixture, recover
from benchmarks.evaluation.loop import Estimate, EvaluationLoop
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.evaluation.run_tables import extended, run_record, tabulate_entries
from benchmarks.metrics.registry import SCORING_VERSION, check_installed, choose_metrics
from benchmarks.runtime.ranks import ALONE, Ranks
from benchmarks.storage.files import digest_of
from benchmarks.storage.records import MixtureSetRecord, RunRecord, SystemRecord
from benchmarks.storage.runs import Run, load_run
from methods.errors import InputError

if TYPE_CHECKING:
    from benchmarks.data import Example, MixtureSet

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Work:
    """What a run's folder lacks.

    Attributes:
        kept: The stored run, if its scores hold.
        audio: The files to save, if any.
        earlier: The mixtures that an interrupted evaluation has scored.
    """

    kept: Run | None
    metrics: list[str]
    audio: list[str]
    earlier: dict[str, ScoredMixture]


def evaluate(
    system: SystemRecord,
    test_set: "MixtureSet",
    estimate: Callable[["Example"], Estimate],
    out: Path,
    *,
    metrics: Sequence[str] | None = None,
    device: str | None = None,
    flops: Callable[[], float | None] = lambda: None,
    workers: int | ScoringPool | None = None,
    save_audio: bool = False,
    ranks: Ranks = ALONE,
) -> Run:
    """Score a system on every mixture, and store the run in `out`.

    A current run is returned as it is, or gains the metrics that it lacks. An interrupted one goes
    on. A stale run of the same method and variant is replaced once the new one is complete.

    Args:
        system: What produces the estimates. Any change to it makes stored scores stale.
        test_set: The mixtures.
        estimate: Separates one mixture. It is called in this thread, while others are scored.
        out: The run's folder.
        metrics: Column names; by default all but `visqol`.
        device: Where `estimate` runs, for the record.
        flops: Counts `separation_flops`. That takes seconds, so it waits until a record is written.
        workers: The number of scoring processes; by default one for each available core. Or
            scorers that the caller keeps for further evaluations.
        save_audio: Also write the estimates to `audio/s1`, `audio/s2`, ... in reference order.
        ranks: Processes that all make this call, and divide the mixtures. The first one locks the
            folder and writes the run; each returns it.
    """
    out, wanted = Path(out), choose_metrics(metrics)
    with ExitStack() as held:
        if not isinstance(workers, ScoringPool):
            workers = held.enter_context(closing(ScoringPool(workers)))

        def begin() -> Run | _Work:
            if is_current(system, test_set, out, wanted, save_audio=save_audio):
                return load_run(out)
            stored = held.enter_context(run_folder.opened(out))
            return _missing_work(stored, system, test_set, out, wanted, save_audio)

        work = ranks.from_first(begin)
        if isinstance(work, Run):
            return work
        journal = Journal(out, work.earlier, ranks.index)
        job = EvaluationLoop(test_set, out, work.metrics, bool(work.audio), journal, workers)
        job.run(estimate, system.label, ranks)
        added = [entry for share in ranks.gather(journal.added) for entry in share]
        return ranks.from_first(lambda: _finish(work, added, system, test_set, out, device, flops))


def is_current(
    system: SystemRecord,
    test_set: "MixtureSet",
    out: Path,
    metrics: Sequence[str] | None = None,
    *,
    save_audio: bool = False,
) -> bool:
    """Whether `evaluate` would have nothing to do."""
    wanted = choose_metrics(metrics)
    try:
        run = load_run(out)
    except InputError:
        return False
    return (
        _same_inputs(run.record, system, test_set.record)
        and set(wanted) <= set(run.record.metrics)
        and (not save_audio or _has_audio(run))
    )


def _missing_work(
    stored: Run | None,
    system: SystemRecord,
    test_set: "MixtureSet",
    out: Path,
    wanted: Sequence[str],
    save_audio: bool,
) -> Run | _Work:
    """What remains to be done, or the stored run if nothing does."""
    kept = _reusable(stored, system, test_set.record)
    missing = [name for name in wanted if not kept or name not in kept.record.metrics]
    check_installed(missing)
    audio = _audio_names(test_set) if save_audio and not (kept and _has_audio(kept)) else []
    if kept and not missing and not audio:
        return kept
    run_folder.check_audio_is_ours(out, audio)
    earlier = recover(out, _title(system), _key(system, test_set.record, SCORING_VERSION))
    return _Work(kept, missing, audio, earlier)


def _finish(
    work: _Work,
    added: list[ScoredMixture],
    system: SystemRecord,
    test_set: "MixtureSet",
    out: Path,
    device: str | None,
    flops: Callable[[], float | None],
) -> Run:
    by_name = work.earlier | {entry.mixture: entry for entry in added}
    entries = [by_name[name] for name in test_set.names]
    record = run_record(system, test_set.record, work.metrics, entries, device, flops())
    run = Run(out, record, *tabulate_entries(entries, work.metrics))
    if work.kept:
        return run_folder.save_run(
            extended(work.kept, run), test_set.manifest(), work.audio or None
        )
    return run_folder.save_run(run, test_set.manifest(), work.audio)


def _title(system: SystemRecord) -> str:
    title = f"{system.method!r}" + (f" variant {system.variant}" if system.variant else "")
    return f"the external system {title}" if system.kind == "external" else title


def _key(system: SystemRecord, test_set: MixtureSetRecord, scoring_version: str | None) -> str:
    """A digest of all that scores depend on."""
    return digest_of([system.model_dump(mode="json"), test_set.model_dump(), scoring_version])


def _same_inputs(record: RunRecord, system: SystemRecord, test_set: MixtureSetRecord) -> bool:
    stored = _key(record.system, record.test_set, record.versions.get("scoring"))
    return stored == _key(system, test_set, SCORING_VERSION)


def _reusable(stored: Run | None, system: SystemRecord, test_set: MixtureSetRecord) -> Run | None:
    """The stored run if its scores hold, or None if it may be replaced."""
    if stored is None or _same_inputs(stored.record, system, test_set):
        return stored
    if _title(stored.record.system) != _title(system):
        raise InputError(
            f"{stored.folder}: holds a run of {_title(stored.record.system)}, "
            f"not {_title(system)}; choose another folder"
        )
    if "polqa" in stored.record.metrics:
        logger.warning("%s: its POLQA scores will have to be imported again", stored.folder)
    logger.info("%s: the system, test set or scoring has changed; scoring again", stored.folder)
    return None


def _audio_names(test_set: "MixtureSet") -> list[str]:
    count = test_set.record.num_sources
    return [file for name in test_set.names for file in run_folder.audio_names(name, count)]


def _has_audio(run: Run) -> bool:
    names = run_folder.saved_audio(run.folder)
    return bool(names) and all((run.folder / name).exists() for name in names)
