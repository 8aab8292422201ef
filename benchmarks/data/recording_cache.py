"""Reading stretches of recordings: from disk, or from memory if the whole split fits there."""

from collections.abc import Callable

import numpy as np

from benchmarks.data.utterances import Recording
from methods.errors import InputError

MAX_KEPT_FRAMES = 2**27
"""The largest split that a loading process keeps decoded: 512 MiB, or 2.3 hours at 16 kHz."""

Reader = Callable[[Recording, int, int], np.ndarray]
"""Takes a recording, a first frame and a count, and returns samples at the recording's rate."""


class KeptRecordings:
    """A `Reader` that decodes each recording once. A training draws from each many times."""

    def __init__(self) -> None:
        self._samples: dict[str, np.ndarray | None] = {}

    def __call__(self, recording: Recording, start: int, frames: int) -> np.ndarray:
        if recording.id not in self._samples:
            try:
                self._samples[recording.id] = recording.read(0, recording.frames)
            except InputError:
                self._samples[recording.id] = None  # its sound parts can still be drawn
        if (samples := self._samples[recording.id]) is None:
            return recording.read(start, frames)
        return samples[start : start + frames].copy()


def reader_for(frames: int) -> Reader:
    """The quicker reader for recordings of so many frames in all. Both give the same samples."""
    return KeptRecordings() if frames <= MAX_KEPT_FRAMES else Recording.read
