"""Any corpus under harder conditions: noise, rooms and turns. Training adds augmentation.

The target of each speaker is what the microphone picks up: with its room, and without the noise.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from importlib.util import find_spec
from operator import call
from pathlib import Path

import numpy as np

from benchmarks.data import augment
from benchmarks.data.base import Corpus, Draws, Example, Item, MixtureSet, TrainingStream
from benchmarks.data.mixing import active_level_db
from benchmarks.data.settings import MAX_REMIXES, DataSettings
from benchmarks.data.splits import Split
from benchmarks.storage.files import digest_of
from methods.errors import InputError

HANDOVER_OVERLAP = 0.2
"""The most of an example in which the speakers of a hand-over overlap."""

_AUGMENTATIONS = (
    *("spectral_change_db", "noise_share", "reverb_share", "remixes"),
    *("solo_share", "handover_share", "telephone_share", "echo_share"),
)
_recent = lru_cache(maxsize=MAX_REMIXES)(call)  # so that a group's examples are made once


def under_conditions(corpus: Corpus, settings: DataSettings) -> Corpus:
    """`corpus` with whatever the settings add to it."""
    settings.require("noise", "noise_snr_db")
    adds = _tags(settings) or any(map(settings.is_changed, _AUGMENTATIONS))
    return _ChangedCorpus(corpus, settings) if adds else corpus


class _ChangedCorpus(Corpus):
    def __init__(self, plain: Corpus, settings: DataSettings) -> None:
        self._plain, self._settings, self.synthetic = plain, settings, plain.synthetic
        self.name = "-".join([plain.name, *_tags(settings)])

    def training_stream(self, seed: int) -> TrainingStream:
        self._settings.require("noise", "noise_share")
        self._settings.require("reverb", "reverb_share")
        plain, change = self._plain.training_stream(seed), _Change(self._settings, "train")
        example, count = partial(change.of_stream, plain.example, seed), self._settings.remixes
        return replace(
            plain,
            example=partial(_remixed, example, count) if count > 1 else example,
            digest=digest_of([plain.digest, change.identity]) if change.identity else plain.digest,
            noises=change.noises.files if change.noises else (),
        )

    def _fixed_set(self, split: Split, count: int) -> MixtureSet:
        plain = self._plain.dev_set() if split == "dev" else self._plain.test_set()
        if not (tags := _tags(self._settings)):
            return plain
        items = list(map(_Change(self._settings, split).of_item, plain.items))
        return replace(plain, name="-".join([plain.name, *tags]), items=items)

    def without_conditions(self) -> Corpus:
        return self._plain

    def _with_other_splits(self) -> Corpus:
        return _ChangedCorpus(self._plain._with_other_splits(), self._settings)


class _Change:
    """What happens to the examples of one split. Each effect has draws of its own."""

    def __init__(self, settings: DataSettings, split: Split) -> None:
        self.settings, self.split = settings, split
        self.identity, self.noises = _tags(settings), None
        if settings.noise:
            self.noises = augment.Noises(Path(settings.noise).expanduser(), split)
            self.identity.append(self.noises.digest)
        if settings.reverb:
            self.identity.append(augment.ROOMS_VERSION)
        if settings.reverb and find_spec("pyroomacoustics") is None:
            raise InputError("data.reverb needs pyroomacoustics; run `pip install pyroomacoustics`")

    def __call__(self, example: Example, rate: int, *keys: str | int) -> Example:
        settings, split, is_training = self.settings, self.split, self.split == "train"
        draws = partial(Draws, split, *keys)

        def happens(share: str) -> bool:
            return not is_training or draws(share).uniform(0, 1) < getattr(settings, share)

        sources, rest = example.sources, example.mixture - example.sources.sum(axis=0)
        if is_training and settings.spectral_change_db:
            sources = augment.equalise(sources, rate, settings.spectral_change_db, draws("eq"))
        sources = self._in_turns(sources, rate, draws("turns"))
        if settings.reverb and happens("reverb_share"):
            sources = augment.reverberate(sources, rate, settings.reverb, split, draws("room"))
        elif is_training and happens("echo_share"):
            sources = augment.synthetic_reverb(sources, rate, draws("echo"))
        if self.noises and happens("noise_share"):
            level_db = active_level_db(sources.sum(axis=0), rate)
            level_db -= draws("snr").uniform(*settings.noise_snr_db)
            rest = rest + self.noises.draw(len(rest), rate, level_db, draws("noise"))
        if is_training and happens("telephone_share"):
            sources, rest = (augment.telephone_band(each, rate) for each in (sources, rest))
        sources = sources.astype(np.float32)
        return Example(example.name, sources.sum(axis=0) + rest.astype(np.float32), sources)

    def of_stream(self, plain: Callable[[int], Example], seed: int, index: int) -> Example:
        """A training example under these conditions."""
        return self(plain(index), self.settings.sample_rate, seed, index)

    def of_item(self, plain: Item) -> Item:
        """A mixture of a fixed set under these conditions."""

        def transcripts() -> list[str]:
            if self.settings.overlap is not None:
                raise InputError("data.overlap cuts the utterances, and some words with them")
            return plain.transcripts()

        def load(rate: int) -> Example:
            return self(plain.load(rate), rate, plain.name)

        digest = digest_of([plain.digest, self.identity])
        return replace(plain, digest=digest, load=load, transcripts=transcripts)

    def _in_turns(self, sources: np.ndarray, rate: int, draws: Draws) -> np.ndarray:
        settings, count = self.settings, len(sources)
        coin = draws.uniform(0, 1) if self.split == "train" else 1
        if coin < settings.solo_share:
            return sources * (np.arange(count) == draws.below(count))[:, None]
        if coin < settings.solo_share + settings.handover_share:
            turns = [draws.uniform(0.1, 1) for _ in sources]
            return augment.take_turns(sources, rate, draws.uniform(0, HANDOVER_OVERLAP), turns)
        if settings.overlap is not None:
            return augment.take_turns(sources, rate, settings.overlap, [1] * count)
        return sources


def _remixed(example: Callable[[int], Example], count: int, index: int) -> Example:
    """Each `count` examples exchange their sources, and so give `count` times as many."""
    first, shift, own = index // count**2 * count, index // count % count, index % count
    group = [_recent(example, first + each) for each in range(count)]
    rows = [group[(own + k * shift) % count].sources[k] for k in range(len(group[0].sources))]
    noise = group[own].mixture - group[own].sources.sum(axis=0)
    return Example(f"train{index}", sum(rows, noise), np.stack(rows))


def _tags(settings: DataSettings) -> list[str]:
    """The conditions, as a part of a folder's name."""
    tags = []
    if settings.noise:
        tags.append("noise{:g}to{:g}dB".format(*settings.noise_snr_db))
    if settings.reverb:
        tags.append("reverb{:g}to{:g}s".format(*settings.reverb))
    if settings.overlap is not None:
        tags.append(f"overlap{settings.overlap:g}")
    return tags
