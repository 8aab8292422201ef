"""Finding and reading the estimates that another toolkit wrote."""

import logging
import re
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from benchmarks.audio import find_audio, read_audio, resample
from benchmarks.data import Example, MixtureSet
from benchmarks.data.splits import subfolders
from benchmarks.evaluation.loop import MAX_TRIM_SECONDS, Estimate
from benchmarks.storage.files import digest_of, file_digest
from methods.errors import InputError

logger = logging.getLogger(__name__)


class EstimateFiles:
    """The files in `folder` that hold a system's estimates for a test set.

    Attributes:
        digest: Identifies the estimates, wherever their files lie.
    """

    def __init__(self, folder: Path, test_set: MixtureSet, channel: int | None = None) -> None:
        self._test_set, self._files = test_set, _match_files(folder, test_set)
        self.digest = digest_of(
            {mixture: sorted(map(file_digest, paths)) for mixture, paths in self._files.items()}
        )

    def check(self) -> None:
        """Refuse files that cannot be read, or that differ in length from their mixtures."""
        _check_lengths(self._files, self._test_set)

    def read(self, example: Example) -> Estimate:
        """The estimates of one mixture, at the test set's rate."""
        rate, files = self._test_set.record.sample_rate, self._files
        sources, rates = zip(*(_read(path, rate) for path in files[example.name]), strict=True)
        length = min(map(len, sources))
        other_rates = sorted(set(rates) - {rate})
        note = f"estimates were resampled from {other_rates[0]} Hz" if other_rates else None
        return Estimate(
            np.stack([source[:length] for source in sources]), notes=[note] if note else []
        )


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
