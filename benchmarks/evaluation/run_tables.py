"""From the entries of a journal to the tables and the record of a run."""

import platform
from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version

import pandas as pd

from benchmarks.evaluation.journal import ScoredMixture
from benchmarks.evaluation.score_mixture import Failure
from benchmarks.metrics.floors import FLOORS
from benchmarks.metrics.registry import DEFAULT_METRICS, SCORING_VERSION
from benchmarks.storage.records import MixtureSetRecord, RunRecord, SystemRecord
from benchmarks.storage.runs import FAILURE_COLUMNS, KEYS, Run

_PACKAGES = (
    *("floss-bench", "torch", "numpy", "scipy", "soundfile", "soxr"),
    *("pystoi", "pesq", "speechmos", "onnxruntime"),
)


def tabulate_entries(
    entries: list[ScoredMixture], metrics: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The scores and the failures."""
    rows, failures = [], []
    for entry in entries:
        for source, values in enumerate(entry.sources, start=1):
            row: dict[str, object] = {"mixture": entry.mixture, "source": source}
            for metric in metrics:
                if isinstance(value := values[metric], Failure):
                    failures.append((entry.mixture, source, metric, value.cause, value.reason))
                else:
                    row[metric] = value
            rows.append(row)
    columns = list(dict.fromkeys([*KEYS, *DEFAULT_METRICS, *metrics]))
    return pd.DataFrame(rows, columns=columns), pd.DataFrame(failures, columns=FAILURE_COLUMNS)


def run_record(
    system: SystemRecord,
    test_set: MixtureSetRecord,
    metrics: list[str],
    entries: list[ScoredMixture],
    device: str | None,
    flops: float | None,
) -> RunRecord:
    counts = [entry.nfe for entry in entries if entry.nfe is not None]
    times = [entry.separation_seconds for entry in entries if entry.separation_seconds is not None]
    remarks = Counter(entry.note for entry in entries if entry.note)
    if trims := [entry.trimmed_samples for entry in entries if entry.trimmed_samples]:
        remarks[f"lengths differed by up to {max(trims)} samples and were trimmed"] = len(trims)

    versions = {"scoring": SCORING_VERSION, "python": platform.python_version()}
    for package in (*_PACKAGES, *(["visqol-python"] if "visqol" in metrics else [])):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return RunRecord(
        system=system,
        test_set=test_set,
        metrics=metrics,
        nfe=sum(counts) / len(counts) if counts else None,
        device=device,
        separation_flops=flops,
        separation_seconds=round(sum(times), 3) if times else None,
        seconds=round(max(entry.elapsed_seconds for entry in entries), 3),
        finished=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=versions,
        notes=[f"{note} ({count} of {len(entries)} mixtures)" for note, count in remarks.items()],
    )


def extended(kept: Run, new: Run) -> Run:
    """`kept`, with the metrics of `new` added."""
    added = new.record.metrics
    scores = kept.scores.drop(columns=added, errors="ignore")
    update = {
        "metrics": [name for name in FLOORS if name in kept.record.metrics + added],
        "seconds": round(kept.record.seconds + new.record.seconds, 3),
        "finished": new.record.finished,
        "versions": new.record.versions | kept.record.versions,
    }
    return Run(
        kept.folder,
        kept.record.model_copy(update=update),
        scores.merge(new.scores[KEYS + added], on=KEYS),
        pd.concat([kept.failures, new.failures]),
    )
