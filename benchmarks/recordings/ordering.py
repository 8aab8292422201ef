"""Keeping each voice in one row from chunk to chunk.

A model returns the sources of each chunk in any order. Two kinds of evidence undo that: chunks
agree where they overlap, and a voice goes on sounding like itself. The first says nothing after
a pause, and the second little about one chunk. So both are added up over the last minute, and any
stretch of it may still change rows: until a second person speaks, the first can pass for two.
What changes rows is a chunk's piece, which begins and ends in a pause if there is one.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.recordings.pieces import with_pieces
from benchmarks.recordings.voice_profiles import Voices, describe, loudness

LOOKAHEAD_CHUNKS = 30
_MAX_HELD_BYTES = 2**28

# Chosen on LibriSpeech's dev and training speakers. An overlap with one voice counts for little:
# a model may put two turns of a chunk in one source, and the overlap would carry that error on.
_ONE_VOICE_OVERLAP_WEIGHT = 6.0
_TWO_VOICES_OVERLAP_WEIGHT = 100.0
_VOICE_WEIGHT = 40.0
_NEW_VOICE_COST = 10.0
_MEMORY_SECONDS = 60.0
_LEAST_GAIN = 1e-6  # above rounding, so that the search ends


def keep_order(chunks: Iterable[np.ndarray], rate: int, overlap: int) -> Iterator[np.ndarray]:
    """Yield the pieces of separated chunks `(K, n)`, their rows in order, after a bounded delay."""
    held: deque[np.ndarray] = deque()
    window = None
    for piece, agreement, voices in _with_evidence(chunks, rate, overlap):
        window = window or _Window(*voices.profiles.shape)
        window.add(agreement, voices)
        held.append(piece)
        if len(held) > LOOKAHEAD_CHUNKS or sum(each.nbytes for each in held) > _MAX_HELD_BYTES:
            yield held.popleft()[window.settle()]
    while window and held:
        yield held.popleft()[window.settle()]


class _Window:
    """The evidence on the N chunks whose order is open. Entry 0 stands for all before them.

    Attributes:
        orders: `(1 + N, K)`, the source that goes in each row.
        agreements: `(1 + N, K, K)`, of the sources of the chunk before with a chunk's own.
        seconds: `(1 + N, K)`, the speech of each source.
        sums: `(1 + N, K, D)`, its profile times that.
    """

    def __init__(self, count: int, width: int) -> None:
        self.orders, self.agreements = np.arange(count)[None], np.zeros((1, count, count))
        self.seconds, self.sums = np.zeros((1, count)), np.zeros((1, count, width))

    def add(self, agreement: np.ndarray, voices: Voices) -> None:
        """Take in a chunk, then swap two rows over a stretch for as long as that gains."""
        self.orders = np.vstack([self.orders, np.arange(len(agreement))])
        self.agreements = np.vstack([self.agreements, agreement[None]])
        self.seconds = np.vstack([self.seconds, voices.seconds])
        self.sums = np.vstack([self.sums, (voices.profiles * voices.seconds[:, None])[None]])
        pairs = [list(pair) for pair in combinations(range(len(agreement)), 2)]
        while pairs:
            gains = np.array([self._gains(rows) for rows in pairs])
            if not gains.max() > _LEAST_GAIN:
                break
            pair, before, last = np.unravel_index(gains.argmax(), gains.shape)
            stretch = self.orders[before + 1 : last + 1]
            stretch[:, pairs[pair]] = stretch[:, pairs[pair][::-1]]

    def settle(self) -> np.ndarray:
        """The oldest chunk's order, which is final. A voice's past fades only while it speaks."""
        past, order = self.orders[:2]
        self.seconds[1, order] += self.seconds[0, past]
        self.sums[1, order] += self.sums[0, past]
        kept = _MEMORY_SECONDS / np.maximum(self.seconds[1], _MEMORY_SECONDS)
        self.seconds[1] *= kept
        self.sums[1] *= kept[:, None]
        self.orders, self.agreements = self.orders[1:], self.agreements[1:]
        self.seconds, self.sums = self.seconds[1:], self.sums[1:]
        final: np.ndarray = order
        return final

    def _gains(self, rows: list[int]) -> np.ndarray:
        """At `[i, j]`, what the score gains if two rows swap in the entries after i, up to j."""
        entries, sources = np.arange(len(self.orders))[:, None], self.orders[:, rows]
        seconds, sums = (each[entries, sources].cumsum(0) for each in (self.seconds, self.sums))
        moved_seconds, moved = seconds[:, 1] - seconds[:, 0], sums[:, 1] - sums[:, 0]
        voices = sum(
            _compactness(
                seconds[-1, row] + sign * (moved_seconds - moved_seconds[:, None]),
                sums[-1, row] + sign * (moved - moved[:, None]),
            )
            for row, sign in enumerate((1, -1))
        )
        straight, crossed = (
            self.agreements[entries[1:], sources[:-1], after].sum(axis=1)
            for after in (sources[1:], sources[1:, ::-1])
        )
        at_cut = np.append(crossed - straight, 0)
        now = _compactness(seconds[-1], sums[-1]).sum()
        return np.triu(voices - now + at_cut + at_cut[:, None], 1)


def _compactness(seconds: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The score of a row, from its speech and the weighted sum `(..., D)` of its profiles.

    As for a Gaussian cluster of unknown mean, it is minus the scatter, up to a constant, and a term
    for the size that keeps a lone voice from spreading to an empty row.
    """
    seconds = seconds.clip(min=0)
    explained = np.square(sums).sum(axis=-1) / (seconds + 1e-6)
    score: np.ndarray = _VOICE_WEIGHT * explained - _NEW_VOICE_COST * np.log1p(seconds / 0.1)
    return score


def _with_evidence(
    chunks: Iterable[np.ndarray], rate: int, overlap: int
) -> Iterator[tuple[np.ndarray, np.ndarray, Voices]]:
    """Each piece, the agreement `(K, K)` of the chunk before with its own, and its voices."""
    powers: deque[float] = deque(maxlen=LOOKAHEAD_CHUNKS)
    previous = None
    for chunk, piece in with_pieces(chunks, rate, overlap):
        wide = _centred(chunk)
        powers.append(np.square(wide).sum(axis=0).mean())
        level = np.sqrt(max(powers)) or 1.0
        agreement = np.zeros((len(chunk), len(chunk)))
        if previous is not None:
            agreement = _agreement(previous[:, -overlap:] / level, wide[:, :overlap] / level)
        yield piece, agreement, describe((_centred(piece) / level).astype(np.float32), rate)
        previous = wide


def _centred(sources: np.ndarray) -> np.ndarray:
    centred: np.ndarray = sources - sources.mean(axis=1, keepdims=True, dtype=np.float64)
    return centred


def _agreement(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Weighted correlations `(K, K)` of two separations `(K, n)` of one stretch; 0 in a pause."""
    power = (np.square(before).sum() + np.square(after).sum()) / 2
    shares = before @ after.T / (power + 1e-12) * loudness(power / before.shape[1])
    matched = np.sort(shares[linear_sum_assignment(shares, maximize=True)]).clip(min=0)
    two_voices = 4 * matched[-2:].prod()  # 1 if both separations find the same two, equally loud
    weight = _ONE_VOICE_OVERLAP_WEIGHT + _TWO_VOICES_OVERLAP_WEIGHT * two_voices
    agreement: np.ndarray = weight * shares
    return agreement
