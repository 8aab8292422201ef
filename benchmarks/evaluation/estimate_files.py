"""Finding and reading the estimates that another toolkit wrote."""

import logging
from collections import defaultdict
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.audio import NotFinite, open_audio, resample
from benchmarks.data import Example, MixtureSet
from benchmarks.data.layouts import Part, estimate_readings, expected
from benchmarks.data.recordings import Recording, channel_notes, probe_recording
from benchmarks.evaluation.scoring import MAX_TRIM_SECONDS
from benchmarks.evaluation.warnings import of_clipping
from benchmarks.storage.files import digest_of
from benchmarks.storage.records import WARNING
from benchmarks.systems.estimates import Estimate
from methods.errors import InputError

logger = logging.getLogger(__name__)


class EstimateFiles:
    """The files in `folder` that hold a system's estimates for a test set.

    Attributes:
        digest: Identifies the estimates, wherever their files lie.
    """

    def __init__(self, folder: Path, test_set: MixtureSet, channel: int | None = None) -> None:
        self._test_set, self._rate = test_set, test_set.record.sample_rate
        self._files = {
            name: [_probe(folder, path, channel) for path in paths]
            for name, paths in _match_files(folder, test_set, channel).items()
        }
        self._digests = {n: sorted(f.digest for f in files) for n, files in self._files.items()}
        self.digest = digest_of(self._digests)
        self._owners = defaultdict(set)
        for name, digests in self._digests.items():
            for digest in digests:
                self._owners[digest].add(name)

    def check(self) -> None:
        """Decode every file, since a header can hide damage."""
        for example in tqdm(self._test_set, "checking", unit="mix", delay=2, disable=None):
            self.read(example)

    def read(self, example: Example) -> Estimate:
        """The estimates of one mixture, at the test set's rate."""
        files, seconds = self._files[example.name], len(example.mixture) / self._rate
        for file in files:
            if abs(file.seconds - seconds) > MAX_TRIM_SECONDS + 1e-9:
                raise InputError(
                    f"{file.path} ({file.seconds:.2f} s, not {seconds:.2f} s): an estimate may "
                    f"differ in length from its mixture by {MAX_TRIM_SECONDS} s at most"
                )
        stored = [_read(file) for file in files]
        sources = [
            resample(x, f.sample_rate, self._rate) for x, f in zip(stored, files, strict=True)
        ]
        length = min(map(len, sources))
        notes = channel_notes(files, "the estimates")
        rates = sorted({file.sample_rate for file in files} - {self._rate})
        notes += [f"estimates were resampled from {rate} Hz" for rate in rates]
        notes += of_clipping(example, stored)  # resampling rounds the flat tops off
        if _are_references(sources, example):
            notes.append(f"{WARNING}the estimates are the references themselves")
        is_copied = any(len(self._owners[digest]) > 1 for digest in self._digests[example.name])
        if is_copied and all(source.any() for source in sources):
            notes.append(f"{WARNING}an estimate is a duplicate of another mixture's")
        return Estimate(np.stack([source[:length] for source in sources]), notes=notes)


def _match_files(folder: Path, test_set: MixtureSet, channel: int | None) -> dict[str, list[Path]]:
    """The estimates' files, by mixture."""
    parts = _estimate_parts(folder, test_set, channel)
    if len(parts) != (count := test_set.record.num_sources):
        raise InputError(f"{folder}: needs {count} sources, but has {', '.join(map(str, parts))}")
    files: dict[str, list[Path]] = {name: [] for name in test_set.names}
    for part in parts:
        found = part.files()
        if found.keys().isdisjoint(files):  # SpeechBrain puts this before each name
            found = {name.removeprefix("item"): path for name, path in found.items()}
        if missing := [name for name in files if name not in found]:
            others = [name for name in found if name not in files]
            hint = f"; it has {_some(others, 2)}" if len(missing) == len(files) and others else ""
            if hint and part.role.endswith("hat"):
                hint += ". SpeechBrain numbers its items: give this folder as --references too"
            raise InputError(f"{folder}: {part} has no audio file for {_some(missing)}{hint}")
        if extra := [path.name for name, path in found.items() if name not in files]:
            logger.warning("%s: ignoring files that match no mixture: %s", folder, _some(extra))
        for name in files:
            files[name].append(found[name])
    return files


def _estimate_parts(folder: Path, test_set: MixtureSet, channel: int | None) -> list[Part]:
    """The first reading of `folder` that does not give the references, which may lie there too."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    example, references = test_set[0], None
    length = len(example.mixture)
    for parts in estimate_readings(folder, len(example.sources)):
        paths = [part.files().get(example.name) for part in parts]
        starts = [_read(_probe(folder, path, channel), length) for path in paths if path]
        if not _are_references(starts, example):
            return parts
        references = references or parts
    if references is None:
        raise InputError(f"{folder}: holds no estimates; expected {expected('estimate')}")
    return references


def _are_references(signals: list[np.ndarray], example: Example) -> bool:
    """Whether they are its sources, sample for sample and in their order."""
    return len(signals) == len(example.sources) and all(
        np.array_equal(signal[: len(source)], source)
        for signal, source in zip(signals, example.sources, strict=True)
    )


def _probe(folder: Path, path: Path, channel: int | None) -> Recording:
    """NaN samples are let through: they are the system's failure on one item, not bad input."""
    try:
        return probe_recording(folder, path, channel)
    except NotFinite:
        with open_audio(path) as reader:
            info = reader.info
        return Recording(path, path.name, info.frames, info.sample_rate, 1, None)


def _read(file: Recording, frames: int | None = None) -> np.ndarray:
    try:
        return file.read(frames=frames)
    except NotFinite:
        return np.full(frames or file.frames, np.nan, np.float32)


def _some(items: list[str], shown: int = 5) -> str:
    more = f" and {len(items) - shown} more" if len(items) > shown else ""
    return ", ".join(items[:shown]) + more
