"""Background noise, from a folder of recordings."""

from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.audio import find_audio, subfolders
from benchmarks.data.draws import Draws
from benchmarks.data.mixing import (
    CROP_ATTEMPTS,
    SILENCE_DB,
    active_level_db,
    draw_offset,
    first_usable,
    read_crop,
)
from benchmarks.data.recording_cache import reader_for
from benchmarks.data.splits import Split, split_of
from benchmarks.data.utterances import each_usable, probe_recording, sampled_digest
from benchmarks.storage.files import digest_of
from methods.errors import InputError


class Noises:
    """The recordings that serve one split: those of its own subfolder, if `root` has such.

    Attributes:
        is_shared: Whether the other splits draw from the same recordings.
    """

    def __init__(self, root: Path, split: Split) -> None:
        if not root.is_dir():
            raise InputError(f"data.noise: {root} is not a folder")
        splits = {folder: split_of(folder.name) for folder in subfolders(root)}
        self.is_shared = not any(splits.values())
        if split == "dev" and split not in splits.values():
            split = "train"
        folders = [root] if self.is_shared else [f for f, own in splits.items() if own == split]
        if not (paths := [path for folder in folders for path in find_audio(folder)]):
            where = "" if self.is_shared else f" in a folder {split}/"
            raise InputError(f"data.noise: {root} has no audio{where}")
        files = self._files = each_usable(partial(probe_recording, root), paths, split == "train")
        self._read = reader_for(sum(file.frames for file in files))
        contents = sampled_digest(len(files), lambda index: [files[index]])
        self.digest = digest_of([contents, [[file.id, file.frames] for file in files]])

    def draw(self, length: int, rate: int, level_db: float, draws: Draws) -> np.ndarray:
        """A stretch `(length,)` at an active level. A recording that is too short repeats."""
        samples = first_usable(partial(self._audible, length, rate, draws))
        scaled: np.ndarray = samples * 10 ** ((level_db - active_level_db(samples, rate)) / 20)
        return scaled

    def _audible(self, length: int, rate: int, draws: Draws) -> np.ndarray:
        file = self._files[draws.below(len(self._files))]
        seconds = min(file.seconds, length / rate)
        for _ in range(CROP_ATTEMPTS):
            offset = draw_offset(file.frames, file.sample_rate, seconds, draws)
            samples = np.resize(read_crop(file, offset, seconds, rate, self._read), length)
            if active_level_db(samples, rate) >= SILENCE_DB:
                return samples
        raise InputError(f"{file.path}: silent (below {SILENCE_DB:g} dB)")
