"""Corpora of single-speaker recordings: LibriSpeech, LibriTTS-R, or a folder of speakers."""

import re
from itertools import combinations
from pathlib import Path

from benchmarks.audio import find_audio
from benchmarks.data.base import Corpus, MixtureSet, TrainingStream
from benchmarks.data.drawn_sets import draw_mixtures
from benchmarks.data.mixing import DynamicMixtures
from benchmarks.data.settings import DataSettings
from benchmarks.data.splits import (
    Split,
    find_splits,
    is_only_a_split,
    is_premixed,
    no_split,
    set_name,
    slug,
    split_of,
    subfolders,
)
from benchmarks.data.utterances import Utterances
from benchmarks.storage.files import digest_of
from methods.errors import InputError

HELD_OUT_FRACTION = 0.1
"""The share of speakers that dev and test each take from a folder with no splits of its own."""

Speakers = dict[str, list[Path]]


class SpeakerCorpus(Corpus):
    """Mixes the recordings of different speakers as the paper does."""

    def __init__(self, root: Path, settings: DataSettings, synthetic: bool = False) -> None:
        self._root, self._settings, self.synthetic = root, settings, synthetic
        self._remedy = "expected a folder {split}/ with one subfolder per speaker"
        if folders := find_splits(root):
            self._splits = {split: _speakers(paths) for split, paths in folders.items()}
        elif is_only_a_split(root.name) and split_of(root.name) != "train" and subfolders(root):
            self._splits = {"test": _speakers([root])}
            self._remedy = "give the folder that holds all the splits"
        else:
            self._splits = self._divide(_speakers([root]))
        self._check_disjoint()
        self.name = self._find_name()

    def training_stream(self, seed: int) -> TrainingStream:
        return DynamicMixtures(self._utterances("train"), self._settings, seed)

    def dev_set(self) -> MixtureSet:
        return self._fixed_set("dev", self._settings.dev_mixtures)

    def test_set(self) -> MixtureSet:
        return self._fixed_set("test", self._settings.test_mixtures)

    def _fixed_set(self, split: Split, count: int) -> MixtureSet:
        items = draw_mixtures(self._utterances(split), count, self._settings, split)
        if not items:
            raise InputError(
                f"{self._root}: too few {split} speakers have audio that is not silent"
            )
        name = set_name(self.name, split)
        return MixtureSet(name, items, self._settings.sample_rate, self.synthetic)

    def _utterances(self, split: Split) -> Utterances:
        if split not in self._splits:
            raise no_split(self._root, split, self._remedy.format(split=split))
        utterances = Utterances(self._root, self._splits[split])
        if utterances.num_speakers < self._settings.num_sources:
            raise InputError(
                f"{self._root}: mixtures of {self._settings.num_sources} need as many speakers, "
                f"but the {split} split has audio of {utterances.num_speakers}"
            )
        return utterances

    def _divide(self, speakers: Speakers) -> dict[Split, Speakers]:
        """Split by the hash of each speaker's name. Too few for three splits are all for test."""
        names = sorted((name for name in speakers if find_audio(speakers[name][0])), key=digest_of)
        inner = [str(folder) for (folder,) in speakers.values() if _holds_corpus(folder)]
        if len(names) < 2 or inner:
            raise InputError(
                f"{self._root}: not a corpus; expected one subfolder of audio per speaker, "
                "train/dev/test folders of speakers, or mix/, s1/, s2/"
                + (f". Look inside {' or '.join(inner[:3])}" if inner else "")
            )
        size = max(self._settings.num_sources, round(HELD_OUT_FRACTION * len(names)))
        needed = 3 * self._settings.num_sources
        if len(names) < needed:
            self._remedy = f"three splits need {needed} speakers, and there are {len(names)}"
            size = len(names)
        parts: dict[Split, list[str]] = {
            "test": names[:size],
            "dev": names[size : 2 * size],
            "train": names[2 * size :],
        }
        return {
            split: {name: speakers[name] for name in part} for split, part in parts.items() if part
        }

    def _check_disjoint(self) -> None:
        for (first, ours), (second, theirs) in combinations(self._splits.items(), 2):
            if shared := sorted(ours.keys() & theirs.keys()):
                raise InputError(
                    f"{self._root}: speaker {shared[0]!r} is in both the {first} and the {second} "
                    f"split ({len(shared)} in all); splits must not share a speaker"
                )

    def _find_name(self) -> str:
        """LibriSpeech is known by its files, whatever its folder is called."""
        folder = next(iter(next(iter(self._splits.values())).values()))[0]
        is_librispeech = re.search(r"-(clean|other)", folder.parent.name) and any(
            re.fullmatch(r"\d+-\d+-\d+\.flac", path.name) for path in find_audio(folder)
        )
        if not is_only_a_split(self._root.name):
            return "librispeech" if is_librispeech else slug(self._root.name)
        corpus = "librispeech" if is_librispeech else slug(self._root.parent.name)
        is_usual = self._root.name.lower() in ("test", "test-clean")
        return corpus if is_usual else f"{corpus}-{slug(self._root.name)}"


def _speakers(folders: list[Path]) -> Speakers:
    speakers: Speakers = {}
    for folder in folders:
        for speaker in subfolders(folder):
            speakers.setdefault(speaker.name, []).append(speaker)
    return speakers


def _holds_corpus(folder: Path) -> bool:
    """Whether a supposed speaker is a whole corpus, as in the folder that downloads go to."""
    candidates = [folder, *subfolders(folder)]  # LibriMix has two levels: wav16k/min/test
    return any(find_splits(path) or is_premixed(path) for path in candidates)
