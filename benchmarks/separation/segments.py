"""Cutting separated streams into segments of about a word, and describing each stream in each."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks
from scipy.special import expit

from benchmarks.separation.voices import FRAME_SECONDS, HOP, Passage, embed

_LEAST_FRAMES, _LEAST_SPEECH_FRAMES, _SPEECH_PROBABILITY = 30, 5, 0.35
_OWN_FRAMES, _CONTEXT_FRAMES, _REACH_FRAMES = 100, 140, 50
_QUIET_POWER, _FAINT_POWER = 0.03, 0.01  # of the speech's

# The mean of two logistic regressions on dev speakers: for floss-fast at `wild`, and `long` too.
_OVERLAP_BIAS, _PER_SHARE_DB, _PER_CORRELATION, _PER_SPEECH = 1.2, 0.163, -3.5, 3.3
_SURELY_ONE_VOICE = -2.0
_CONTEXT_WEIGHT, _SPECTRUM_WEIGHT = 0.3, 0.025


class Segments(NamedTuple):
    """The segments that hold speech, each field with an entry for each. There are K streams."""

    start: np.ndarray
    """Its first moment, in seconds."""
    stop: np.ndarray
    """Its last moment."""
    pause: np.ndarray
    """The seconds `(2,)` with no speech at its start and at its end."""
    weight: np.ndarray
    """Its seconds of speech, or fewer if that is faint."""
    share: np.ndarray
    """Each stream's part `(K,)` of the energy."""
    overlap: np.ndarray
    """The log-odds that the streams hold two people, and not one who was split or has noise."""
    at_cut: np.ndarray
    """From 0 to 1 for each stream `(K,)`: how far it sounds on through the segment's start."""
    features: np.ndarray
    """Each stream's voice `(K, D)`: its speaker embedding and its mean log-mel spectrum."""
    context: np.ndarray
    """Its embedding `(K, E)` with the speech on either side, which is steadier and less sharp."""

    @property
    def overlap_share(self) -> float:
        """The share of the speech in which two people talk."""
        return float(np.average(expit(self.overlap), weights=self.weight))


def find_segments(passages: Iterable[Passage]) -> Segments | None:
    """Those of a whole recording; None if it has no speech."""
    found: list[tuple[object, ...]] = []
    start = 0.0
    for streams in passages:
        found += _describe(streams, start)
        start += streams.powers.shape[1] * FRAME_SECONDS
    return Segments(*map(np.array, zip(*found, strict=True))) if found else None


def _describe(streams: Passage, start: float) -> Iterator[tuple[object, ...]]:
    mixture = streams.mixture
    is_speech = mixture.speech[0] > _SPEECH_PROBABILITY
    quietest = find_peaks(-uniform_filter1d(mixture.powers[0], 5), distance=_LEAST_FRAMES)[0]
    cuts = np.array([0, *quietest, len(is_speech)])
    spoken = [low + np.flatnonzero(is_speech[low:high]) for low, high in pairwise(cuts)]
    kept = [n for n, frames in enumerate(spoken) if len(frames) >= _LEAST_SPEECH_FRAMES]
    if not kept:
        return
    parts = [streams.signals[:, cuts[n] * HOP : cuts[n + 1] * HOP].astype(float) for n in kept]
    powers = np.array([np.square(part).mean(axis=1) + 1e-12 for part in parts])
    overlaps = [
        _overlap(part, power, streams.speech[:, spoken[n]].mean(axis=1))
        for n, part, power in zip(kept, parts, powers, strict=True)
    ]

    # One voice is heard best in the mixture, where the model has not torn it.
    heard = [(streams if each > _SURELY_ONE_VOICE else mixture).mels for each in overlaps]
    own = [row[spoken[n]] for n, mels in zip(kept, heard, strict=True) for row in mels]
    around = [_with_neighbours(spoken[n], np.flatnonzero(is_speech)) for n in kept]
    wider = [row[frames] for frames, mels in zip(around, heard, strict=True) for row in mels]
    contexts = embed(wider, _CONTEXT_FRAMES)
    voices = (1 - _CONTEXT_WEIGHT) * embed(own, _OWN_FRAMES) + _CONTEXT_WEIGHT * contexts
    features = np.hstack([unit(voices), _SPECTRUM_WEIGHT * np.stack([*map(_spectrum, own)])])

    sounding, first = uniform_filter1d(streams.powers, 10).clip(min=0), 0
    for n, power, overlap, mels in zip(kept, powers, overlaps, heard, strict=True):
        low, high, frames = cuts[n], cuts[n + 1], spoken[n]
        rows, first = first + np.arange(len(power)) % len(mels), first + len(mels)
        yield (
            *(start + FRAME_SECONDS * cut for cut in (low, high)),
            FRAME_SECONDS * np.array([frames[0] - low, high - 1 - frames[-1]]),
            FRAME_SECONDS * len(frames) * power.sum() / (power.sum() + _FAINT_POWER),
            power / power.sum(),
            overlap,
            sounding[:, low] / (sounding[:, low] + _QUIET_POWER),
            features[rows].astype(np.float16),
            contexts[rows].astype(np.float16),
        )


def _with_neighbours(own: np.ndarray, spoken: np.ndarray) -> np.ndarray:
    """The `spoken` frames near a segment's `own`, and so none from beyond a long pause."""
    return np.intersect1d(spoken, np.arange(own[0] - _REACH_FRAMES, own[-1] + _REACH_FRAMES + 1))


def _overlap(part: np.ndarray, power: np.ndarray, speech: np.ndarray) -> float:
    """Two people make the two strongest streams alike in level, unrelated, and both speech."""
    pair = np.argsort(power)[-2:]
    correlation = abs(part[pair].prod(axis=0).mean()) / np.sqrt(power[pair].prod())
    own_share = power[pair[0]] / power.sum() * (1 - correlation**2)  # what is no copy of the other
    evidence = _PER_SHARE_DB * 10 * np.log10(max(own_share, 1e-6)) + _PER_CORRELATION * correlation
    return float(_OVERLAP_BIAS + evidence + _PER_SPEECH * speech[pair].min())


def _spectrum(mels: np.ndarray) -> np.ndarray:
    """The mean log spectrum of the loud frames, less its level. It tells microphones apart too."""
    power = mels.sum(axis=1) + 1e-12
    mean = np.average(np.log(mels + 1e-6), 0, power / (power + 0.1 * power.mean()))
    return mean - mean.mean()


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scaled to unit length along the last axis."""
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-9)
