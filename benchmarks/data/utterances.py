"""A compact index of single-speaker recordings."""

import hashlib
import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.audio import find_audio, probe_audio

MIN_UTTERANCE_SECONDS = 0.25

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """An audio file. `id` is its path below the corpus's root."""

    path: Path
    id: str
    frames: int
    sample_rate: int

    @property
    def seconds(self) -> float:
        """Its duration."""
        return self.frames / self.sample_rate


@dataclass(frozen=True)
class Utterance(Recording):
    """A recording of one known speaker."""

    speaker: int


def probe_recording(root: Path, path: Path) -> Recording:
    """Check the header of a file below `root`."""
    info = probe_audio(path)
    return Recording(path, path.relative_to(root).as_posix(), info.frames, info.sample_rate)


class Utterances:
    """The recordings of one split, with every header checked.

    They are held in two arrays, about 70 bytes a file, which loader processes share.
    """

    def __init__(self, root: Path, speakers: Mapping[str, list[Path]]) -> None:
        """Index the audio in each speaker's folders, which lie below `root`."""
        self._root = root
        ids, headers, too_short = [], [], 0
        progress = tqdm(sorted(speakers), "checking", unit="speaker", delay=2, disable=None)
        for number, speaker in enumerate(progress):
            for path in (path for folder in speakers[speaker] for path in find_audio(folder)):
                info = probe_audio(path)
                if info.frames < MIN_UTTERANCE_SECONDS * info.sample_rate:
                    too_short += 1
                    continue
                ids.append(os.fsencode(path.relative_to(root).as_posix()))
                headers.append((number, info.frames, info.sample_rate))
        if too_short:
            logger.warning(
                "%s: left out %d files shorter than %g s", root, too_short, MIN_UTTERANCE_SECONDS
            )
        self._ids = np.array(ids, dtype=np.bytes_)
        self._headers = np.array(headers, dtype="<i8").reshape(-1, 3)
        self.num_speakers = len(np.unique(self._headers[:, 0]))
        self.frames = int(self._headers[:, 1].sum())
        self.digest = hashlib.sha256(b"\0".join(ids) + self._headers.tobytes()).hexdigest()

    def __len__(self) -> int:
        return len(self._ids)

    def __getitem__(self, index: int) -> Utterance:
        name = os.fsdecode(bytes(self._ids[index]))
        speaker, frames, sample_rate = self._headers[index].tolist()
        return Utterance(self._root / name, name, frames, sample_rate, speaker)
