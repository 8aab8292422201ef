"""Scoring estimates that another toolkit wrote to `s1/`, `s2/`, ..."""

import re
from collections.abc import Sequence
from pathlib import Path

from benchmarks.data import open_premixed
from benchmarks.evaluation.estimate_files import EstimateFiles
from benchmarks.evaluation.evaluator import evaluate, is_current
from benchmarks.metrics.registry import choose_metrics
from benchmarks.storage.files import digest_of
from benchmarks.storage.records import SystemRecord
from benchmarks.storage.runs import Run, study_name
from methods.errors import InputError


def score(
    references: Path | str,
    estimates: Path | str,
    *,
    name: str | None = None,
    mixtures: str | None = None,
    channel: int | None = None,
    metrics: Sequence[str] | None = None,
    out: Path | str | None = None,
    workers: int | None = None,
) -> Run:
    """Score separated audio files. All of them are checked before the first is scored.

    Args:
        references: A folder with `mix/`, `s1/`, `s2/`, ...
        estimates: A folder with `s1/`, `s2/`, ..., whose files are named as the mixtures are. They
            may have any source order, audio format and sample rate.
        name: The system's name in tables; by default that of the estimates' folder.
        metrics: Column names; by default all but `visqol`.
        out: The run's folder; by default `results/<test set>/<name>`.
        workers: The number of scoring processes; by default one for each available core.
    """
    metrics, estimates = choose_metrics(metrics), Path(estimates)
    test_set = open_premixed(Path(references), mixtures=mixtures, channel=channel)
    files = EstimateFiles(estimates, test_set, channel)
    name = " ".join((estimates.resolve().name if name is None else name).split())
    if not name:
        raise InputError("the system's name is empty; give one with --name")

    system = SystemRecord(method=name, label=name, kind="external", checkpoint_digest=files.digest)
    out = Path(out or Path("results", study_name(test_set.record, None), _folder_name(name)))
    if not is_current(system, test_set, out, metrics):
        files.check()
    return evaluate(system, test_set, files.read, out, metrics=metrics, workers=workers)


def _folder_name(name: str) -> str:
    """One safe path component. Letters of any script are kept, so that names stay distinct."""
    return "-".join(re.findall(r"[\w+]+", name.lower()))[:60] or digest_of(name)[:8]
