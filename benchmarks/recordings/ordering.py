"""Keeping each voice in one row from chunk to chunk.

A model returns the sources of each chunk in any order. Two kinds of evidence undo that: chunks
agree where they overlap, and a voice goes on sounding like itself. The first says nothing after
a pause, and the second little about one chunk, so a beam search adds both up and settles a
chunk's order only once it has seen those that follow.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.recordings.voice_profiles import Voices, describe, loudness

LOOKAHEAD_CHUNKS = 30
_MAX_HELD_BYTES = 2**28
_DOUBTED_CHUNKS = 4
_BEAM = 2**_DOUBTED_CHUNKS

# Chosen on LibriSpeech's dev and training speakers. The overlap counts for little because a small
# model may swap voices inside a chunk, and following the overlap would carry that error on.
_OVERLAP_WEIGHT = 3.0
_VOICE_WEIGHT = 40.0
_NEW_VOICE_COST = 10.0
_MEMORY_SECONDS = 60.0


@dataclass(frozen=True)
class _Hypothesis:
    """One way to order the chunks so far.

    Attributes:
        orders: For each chunk that is still held, the source that goes in each row.
        voices: The running profile of each row.
    """

    score: float
    orders: tuple[tuple[int, ...], ...]
    voices: Voices


def keep_order(chunks: Iterable[np.ndarray], rate: int, overlap: int) -> Iterator[np.ndarray]:
    """Yield separated chunks `(K, n)` with their rows reordered, after a bounded delay."""
    held: deque[np.ndarray] = deque()
    beam: list[_Hypothesis] = []
    for chunk, agreement, voices in _with_evidence(chunks, rate, overlap):
        held.append(chunk)
        if not beam:
            beam = [_Hypothesis(0.0, (tuple(range(len(chunk))),), voices)]
            continue
        beam = _best([new for old in beam for new in _extend(old, agreement, voices)])
        if len(held) > LOOKAHEAD_CHUNKS or len(held) * chunk.nbytes > _MAX_HELD_BYTES:
            order = beam[0].orders[0]
            beam = [replace(one, orders=one.orders[1:]) for one in beam if one.orders[0] == order]
            yield held.popleft()[list(order)]
    for index, chunk in enumerate(held):
        yield chunk[list(beam[0].orders[index])]


def _with_evidence(
    chunks: Iterable[np.ndarray], rate: int, overlap: int
) -> Iterator[tuple[np.ndarray, np.ndarray, Voices]]:
    """Each chunk, the agreement `(K, K)` of the last one's sources with its own, and its voices."""
    powers: deque[float] = deque(maxlen=LOOKAHEAD_CHUNKS)
    previous = None
    for chunk in chunks:
        wide = chunk - chunk.mean(axis=1, keepdims=True, dtype=np.float64)
        powers.append(np.square(wide).sum(axis=0).mean())
        level = np.sqrt(max(powers)) or 1.0
        agreement = np.zeros((len(chunk), len(chunk)))
        if previous is not None:
            agreement = _agreement(previous[:, -overlap:] / level, wide[:, :overlap] / level)
        yield chunk, agreement, describe((wide / level).astype(np.float32), rate)
        previous = wide


def _agreement(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Correlations `(K, K)` between two separations `(K, n)` of one stretch; 0 in a pause."""
    power = (np.square(before).sum() + np.square(after).sum()) / 2
    products = before @ after.T
    agreement: np.ndarray = products / (power + 1e-12) * loudness(power / before.shape[1])
    return agreement


def _extend(old: _Hypothesis, agreement: np.ndarray, heard: Voices) -> Iterator[_Hypothesis]:
    """Go on with the best order for the next chunk, and with every order one swap from it."""
    scores = _OVERLAP_WEIGHT * agreement[list(old.orders[-1])] - _mismatch(old.voices, heard)
    rows, best = linear_sum_assignment(scores, maximize=True)
    for first, second in [(0, 0), *combinations(rows, 2)]:
        order = best.copy()
        order[[first, second]] = best[[second, first]]
        voices = _updated(old.voices, Voices(heard.profiles[order], heard.seconds[order]))
        score = old.score + scores[rows, order].sum()
        yield _Hypothesis(score, (*old.orders, tuple(order.tolist())), voices)


def _mismatch(known: Voices, heard: Voices) -> np.ndarray:
    """The cost `(K, K)` of adding each heard voice to each known one.

    As for Gaussian clusters of unknown mean, it is the growth of the cluster's scatter (Ward's
    criterion), plus a term for its size that keeps a lone voice from spreading to an empty row.
    """
    had, adds = known.seconds[:, None], heard.seconds
    distance = np.square(known.profiles[:, None] - heard.profiles).sum(axis=2)
    scatter = distance * had * adds / (had + adds + 1e-9)
    cost: np.ndarray = _VOICE_WEIGHT * scatter + _NEW_VOICE_COST * np.log1p(adds / (had + 0.1))
    return cost


def _updated(known: Voices, heard: Voices) -> Voices:
    """Running means, row by row. A voice's past fades only while it speaks."""
    seconds = known.seconds + heard.seconds
    step = (heard.seconds / (seconds + 1e-9))[:, None] * (heard.profiles - known.profiles)
    return Voices(known.profiles + step, np.minimum(seconds, _MEMORY_SECONDS))


def _best(hypotheses: list[_Hypothesis]) -> list[_Hypothesis]:
    """The best for each way to order the last few chunks. Older doubts would crowd the beam."""
    distinct: dict[object, _Hypothesis] = {}
    for hypothesis in sorted(hypotheses, key=lambda hypothesis: -hypothesis.score):
        distinct.setdefault(hypothesis.orders[-_DOUBTED_CHUNKS:], hypothesis)
    return list(distinct.values())[:_BEAM]
