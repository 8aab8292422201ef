"""Scoring estimates that another toolkit wrote to `s1/`, `s2/`, ..."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from benchmarks.audio import find_audio, read_audio, resample
from benchmarks.data import Example, MixtureSet, open_premixed
from benchmarks.data.splits import subfolders
from benchmarks.evaluation.evaluator import evaluate, is_current
from benchmarks.evaluation.loop import MAX_TRIM_SECONDS, Estimate
from benchmarks.metrics.registry import choose_metrics
from benchmarks.storage.files import digest_of, file_digest
from benchmarks.storage.records import SystemRecord
from benchmarks.storage.runs import Run, study_name
from methods.errors import InputError

logger = logging.getLogger(__name__)


def score(
    references: Path | str,
    estimates: Path | str,
    *,
    name: str | None = None,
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
    test_set = open_premixed(Path(references))
    files = _match_files(estimates, test_set)
    name = " ".join((estimates.resolve().name if name is None else name).split())
    if not name:
        raise InputError("the system's name is empty; give one with --name")

    digests = {mixture: sorted(map(file_digest, paths)) for mixture, paths in files.items()}
    system = SystemRecord(
        method=name, label=name, kind="external", checkpoint_digest=digest_of(digests)
    )
    out = Path(out or Path("results", study_name(test_set.record, None), _folder_name(name)))
    if not is_current(system, test_set, out, metrics):
        _check_lengths(files, test_set)
    rate = test_set.record.sample_rate

    def estimate(example: Example) -> Estimate:
        sources, rates = zip(*(_read(path, rate) for path in files[example.name]), strict=True)
        length = min(map(len, sources))
        other_rates = sorted(set(rates) - {rate})
        note = f"estimates were resampled from {other_rates[0]} Hz" if other_rates else None
        return Estimate(np.stack([source[:length] for source in sources]), note=note)

    return evaluate(system, test_set, estimate, out, metrics=metrics, workers=workers)


def _match_files(estimates: Path, test_set: MixtureSet) -> dict[str, list[Path]]:
    """The estimates' files, by mixture."""
    if not estimates.is_dir():
        raise InputError(f"{estimates}: no such folder")
    folders = [path for path in subfolders(estimates) if re.fullmatch(r"[sS]\d+", path.name)]
    expected = [f"s{source + 1}" for source in range(test_set.record.num_sources)]
    if sorted(path.name.lower() for path in folders) != sorted(expected):
        found = ", ".join(f"{path.name}/" for path in folders) or "none of them"
        raise InputError(f"{estimates}: needs the folders {'/, '.join(expected)}/, but has {found}")

    files: dict[str, list[Path]] = {name: [] for name in test_set.names}
    for folder in folders:
        paths = find_audio(folder)
        by_name = {path.stem: path for path in paths}
        for path in paths:
            if path.stem in files and by_name[path.stem] != path:
                raise InputError(f"{path} and {by_name[path.stem]} are estimates of one mixture")
        if missing := [name for name in files if name not in by_name]:
            raise InputError(f"{folder}: has no audio file for {_some(missing)}")
        if extra := [path.name for path in paths if path.stem not in files]:
            logger.warning("%s: ignoring files that match no mixture: %s", folder, _some(extra))
        for name in files:
            files[name].append(by_name[name])
    return files


def _check_lengths(files: dict[str, list[Path]], test_set: MixtureSet) -> None:
    """Decode every file, since a header can hide damage or misstate the length."""
    rate, faults = test_set.record.sample_rate, []
    for index in tqdm(range(len(test_set)), "checking", unit="mix", delay=2, disable=None):
        example = test_set[index]
        expected = len(example.mixture)
        for path in files[example.name]:
            length = len(_read(path, rate)[0])
            if abs(length - expected) > MAX_TRIM_SECONDS * rate:
                faults.append(f"{path} ({length / rate:.2f} s, not {expected / rate:.2f} s)")
    if faults:
        raise InputError(
            f"estimates differ in length from their mixtures by more than {MAX_TRIM_SECONDS} s: "
            + _some(faults)
        )


def _read(path: Path, rate: int) -> tuple[np.ndarray, int]:
    """A file's samples at `rate`, and its own rate.

    NaN samples are let through: they are the system's failure on one item, not an input error.
    """
    try:
        samples, own_rate = read_audio(path)
    except InputError as error:
        try:
            samples, own_rate = soundfile.read(path, dtype="float32")
        except soundfile.LibsndfileError:
            raise error from None
        if np.isfinite(samples).all():
            raise
        return np.full(round(len(samples) * rate / own_rate), np.nan, np.float32), own_rate
    return resample(samples, own_rate, rate), own_rate


def _some(items: list[str], shown: int = 5) -> str:
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + more


def _folder_name(name: str) -> str:
    """One safe path component. Letters of any script are kept, so that names stay distinct."""
    return "-".join(re.findall(r"[\w+]+", name.lower()))[:60] or digest_of(name)[:8]
