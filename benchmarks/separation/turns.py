"""Who speaks when in signals that hold one person each: separated files, or a call's channels."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.ndimage import binary_propagation, convolve1d

from benchmarks.separation.voices import FRAME_SECONDS, Passage

Turn = tuple[float, float]
"""Its start and its length, in seconds."""

LEAK_DB = 10.0
"""Speech that is this far below another signal's is taken for that one's leak."""
SHORTEST_PAUSE_SECONDS, SHORTEST_TURN_SECONDS = 1.25, 0.1  # the first was chosen on AMI

_SURE_SPEECH, _LIKELY_SPEECH = 0.5, 0.15  # a stretch needs the first once, the second throughout
_SMOOTHED_FRAMES = 10
_LEAST_CLEAR_SHARE = 0.1


def find_turns(passages: Iterable[Passage]) -> list[list[Turn]]:
    """The turns in each signal."""
    powers, is_speech = _listen(passages)
    powers *= is_speech
    return [_turns(row) for row in powers > powers.max(axis=0) * 10 ** (-LEAK_DB / 10)]


def has_one_person_each(passages: Iterable[Passage]) -> bool:
    """Whether, at equal levels, a fair share of each channel's speech is clear of the others."""
    powers, is_speech = _listen(passages)
    powers /= np.percentile(powers, 99, axis=1, keepdims=True) + 1e-12
    is_clear = powers > (powers.sum(axis=0) - powers) * 10 ** (LEAK_DB / 10)
    spoken = powers * is_speech
    return bool(np.all((spoken * is_clear).sum(axis=1) > _LEAST_CLEAR_SHARE * spoken.sum(axis=1)))


def as_rttm(recording: str, turns: Sequence[Sequence[Turn]]) -> str:
    """NIST's format, in the order of time. The voices are `s1`, `s2`, ... as in their files."""
    lines = sorted((*turn, k) for k, own in enumerate(turns, 1) for turn in own)
    name = "_".join(recording.split()) or "_"
    return "".join(
        f"SPEAKER {name} 1 {start:.3f} {length:.3f} <NA> <NA> s{k} <NA> <NA>\n"
        for start, length, k in lines
    )


def _listen(passages: Iterable[Passage]) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed power `(K, frames)` of each signal, and where it and their sum are speech."""
    found = [(each.powers, np.minimum(each.speech, each.mixture.speech)) for each in passages]
    powers, speech = map(np.hstack, zip(*found, strict=True))
    is_speech = binary_propagation(speech > _SURE_SPEECH, np.ones((1, 3)), speech > _LIKELY_SPEECH)
    return convolve1d(powers, np.ones(_SMOOTHED_FRAMES)), is_speech


def _turns(speaking: np.ndarray) -> list[Turn]:
    edges = np.flatnonzero(np.diff(speaking, prepend=False, append=False)) * FRAME_SECONDS
    spans: list[list[float]] = []
    for start, stop in edges.reshape(-1, 2).tolist():
        if spans and start - spans[-1][1] < SHORTEST_PAUSE_SECONDS:
            spans[-1][1] = stop
        else:
            spans.append([start, stop])
    return [(start, stop - start) for start, stop in spans if stop - start >= SHORTEST_TURN_SECONDS]
