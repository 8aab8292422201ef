"""Deciding from the whole recording how many people speak, and who gets each stream's segments.

A segment's state says which speaker each of its streams goes to. All may go to one, which undoes
the splitting of a lone voice. The Viterbi algorithm finds the states that best fit the speakers'
centroids, the evidence of overlap and the flow of the talk; then the centroids are found anew.
Last, a linear classifier that is trained on the recording itself takes the centroids' place.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from benchmarks.separation.segments import Segments, unit

MAX_STATES = 256
"""Speakers to the power of streams."""

# Chosen on conversations of dev speakers, from tools/conversations.py.
_VOICE_WEIGHT, _OVERLAP_WEIGHT, _OVERLAP_BONUS = 400.0, 8.0, 1.0
_NEW_SPEAKER_COST, _CUT_STREAM_COST, _CUT_OVERLAP_COST = 1.0, 10.0, 200.0
_SHORT_PAUSE_SECONDS, _LONG_PAUSE_SECONDS = 0.05, 0.3
_ONE_PERSON_DISTANCE, _DISTANCE_OF_A_SECOND, _DISTANCE_OF_A_CHANGE = 0.067, 0.22, 0.1
_MUCH_OVERLAP, _NEARLY_TWO, _UNCLEAR = 0.25, 0.8, 0.07
_ROUNDS, _REFINEMENTS, _NEARBY_SEGMENTS = 8, 2, 7
_LEAST_SECONDS, _LEAST_CROWDED_SECONDS, _MOSTLY_OVERLAP = 1.0, 6.0, 0.4
_FADE_SECONDS = 0.01


@dataclass(frozen=True)
class Assignment:
    """Who gets which stream when.

    Attributes:
        starts: `(N,)`, the seconds at which each stretch begins.
        speakers: `(N, K)`, the speaker that each stream goes to in it, from 0.
        doubt: Why it may be wrong; empty if nothing suggests so.
    """

    starts: np.ndarray
    speakers: np.ndarray
    doubt: str = ""

    def apply(self, blocks: Iterable[np.ndarray], rate: int, rows: int) -> Iterator[np.ndarray]:
        """Turn blocks `(K, n)` of the streams into blocks `(rows, n)`, with the same sum."""
        knots = (self.starts[:, None] + [-_FADE_SECONDS / 2, _FADE_SECONDS / 2]).ravel()[1:]
        speakers, done = np.repeat(self.speakers, 2, axis=0)[:-1], 0
        for block in blocks:
            times = np.arange(done, done := done + block.shape[1]) / rate
            output = np.zeros((rows, len(times)), np.float32)
            for row, stream in product(range(rows), range(len(block))):
                output[row] += np.interp(times, knots, speakers[:, stream] == row) * block[stream]
            yield output


def assign(segments: Segments | None, streams: int, speakers: int | None) -> Assignment:
    """Unless the number of `speakers` is given, take the most that are distinct, up to `streams`.

    With too little to go by, or too many streams to search, each stream stays as it is.
    """
    alone = Assignment(np.zeros(1), np.zeros((1, streams), int))
    if speakers == 1:
        return alone
    is_searchable = (speakers or streams) ** streams <= MAX_STATES
    if not (segments and _is_enough(segments) and is_searchable):
        return Assignment(alone.starts, np.arange(streams)[None] % (speakers or streams))
    for count in [speakers] if speakers else range(streams, 1, -1):
        search = _Search(segments, count)
        found, unclear = search.refined(search.clustered())
        distinctness = search.distinctness(found)
        if speakers or distinctness > 1:
            doubt = f"{unclear:.0%} of the speech has no clear speaker"
            return _with_pauses(segments, found, doubt if unclear > _UNCLEAR else "")
    doubt = "it may be two like voices; try --speakers 2" if distinctness > _NEARLY_TWO else ""
    return Assignment(alone.starts, alone.speakers, doubt)


def _is_enough(segments: Segments) -> bool:
    """In a few seconds of talking at once, the model's own order beats that of the embeddings."""
    is_crowded = segments.overlap_share > _MOSTLY_OVERLAP
    return bool(segments.weight.sum() >= (_LEAST_CROWDED_SECONDS if is_crowded else _LEAST_SECONDS))


class _Search:
    """For N segments of K streams, and S speakers."""

    def __init__(self, segments: Segments, count: int) -> None:
        self.segments, self.count, shares = segments, count, segments.share
        self.states = np.array([*product(range(count), repeat=shares.shape[1])])
        self.weights = segments.weight[:, None] * shares / shares.max(axis=1, keepdims=True)
        self.features, self.scatter = self._centred(segments.features)

        overlapping = segments.weight * expit(segments.overlap)
        nearby = uniform_filter1d(np.stack([overlapping, segments.weight]), _NEARBY_SEGMENTS)
        crowded = (nearby[0] / nearby[1])[:, None] ** 2
        self.trust = self.weights * (1 - crowded / 2)  # a leak blurs an embedding

        strongest = self.states[:, np.argsort(shares, axis=1)[:, -2:]]
        is_split = (strongest[..., 0] != strongest[..., 1]).T
        odds = segments.weight * (segments.overlap + _OVERLAP_BONUS)
        self.priors = _OVERLAP_WEIGHT * odds[:, None] * is_split

        pauses = segments.start[1:] - segments.stop[:-1]
        pauses += segments.pause[1:, 0] + segments.pause[:-1, 1]
        closeness = 1 / (1 + pauses / _LONG_PAUSE_SECONDS)
        overlap = closeness[:, None] * crowded[1:] * np.minimum(shares[1:], shares[:-1]) ** 0.5
        sound = segments.at_cut[1:] * (pauses < _SHORT_PAUSE_SECONDS)[:, None]
        self.cutting = _CUT_STREAM_COST * sound + _CUT_OVERLAP_COST * overlap
        self.changing = _NEW_SPEAKER_COST * closeness

    def clustered(self) -> np.ndarray:
        """Each stream's speaker `(N, K)`. Each start divides the voices along a principal axis."""
        contexts, scatter = self._centred(self.segments.context)
        axes, outcomes = np.linalg.eigh(scatter)[1][:, -self.count :], []
        for along in np.moveaxis(contexts @ axes, -1, 0):
            spread = np.sqrt(np.average(along**2, weights=self.weights))
            speakers = np.digitize(along, spread * np.linspace(-1.5, 1.5, self.count + 1)[1:-1])
            for _ in range(_ROUNDS):
                before, (speakers, score) = speakers, self._improved(speakers)
                if np.array_equal(before, speakers):
                    break
            outcomes.append((score, speakers))
        return max(outcomes, key=lambda outcome: outcome[0])[1]

    def refined(self, speakers: np.ndarray) -> tuple[np.ndarray, float]:
        """Better speakers, by ridge regression, and the share of the speech that is unclear.

        Each segment is predicted as if it had been left out of the fit.
        """
        ridge = np.trace(self.scatter) / self.weights.sum() + 1e-6
        inverse = np.linalg.inv(self.scatter + ridge * np.eye(len(self.scatter)))
        whitened = self.features @ inverse.astype(np.float32)
        leverage = whitened @ self.features.swapaxes(1, 2) * self.weights[:, None]
        for _ in range(_REFINEMENTS):
            means, seconds = self._means(speakers, self.features)
            shares = seconds / seconds.sum()
            own = leverage @ (np.eye(self.count)[speakers] - shares)
            fitted = whitened @ (means.T * seconds)
            scores = np.linalg.solve(np.eye(speakers.shape[1]) - leverage, fitted - own)
            inside = np.diag(self._means(speakers, scores)[0])
            outside = -inside * shares / np.maximum(1 - shares, 1e-6)  # the scores' mean is 0
            margins = (2 * scores - inside - outside) / np.maximum(inside - outside, 0.1)
            speakers = self._decode(margins / 8)[0]  # the size of the centroids' nearness
        chosen = np.take_along_axis(margins, speakers[..., None], axis=2)[..., 0]  # typically 1
        return speakers, float(np.average(chosen < 1 / 3, weights=self.weights))

    def distinctness(self, speakers: np.ndarray) -> float:
        """The distance of the two nearest speakers, over the most that one person would show.

        That is more for little speech, and for few changes of speaker, since one voice drifts.
        Much overlap tells two people from one as well.
        """
        centroids, seconds = self._means(speakers, self.segments.context.astype(np.float32))
        distances = 1 - unit(centroids) @ unit(centroids).T
        changes = np.count_nonzero(np.diff(_leading(self.segments, speakers))) or 1
        usual = _DISTANCE_OF_A_SECOND * np.add.outer(1 / seconds, 1 / seconds)
        usual += _ONE_PERSON_DISTANCE + _DISTANCE_OF_A_CHANGE / changes
        by_voice = (distances / usual)[np.triu_indices(self.count, 1)].min()
        by_overlap = (self.count == 2) * self.segments.overlap_share / _MUCH_OVERLAP
        return float(max(by_voice, by_overlap))

    def _centred(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(N, K, D)` less their mean, and their scatter matrix."""
        weights = self.weights.ravel().astype(np.float32)
        rows = vectors.reshape(len(weights), -1).astype(np.float32)
        rows -= weights @ rows / weights.sum()
        return rows.reshape(vectors.shape), (rows.T * weights) @ rows

    def _means(self, speakers: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each speaker's mean `(S, D)` of `vectors` `(N, K, D)`, and the seconds behind it."""
        weights = (np.eye(self.count)[speakers] * self.weights[..., None]).astype(np.float32)
        seconds = weights.sum(axis=(0, 1)) + 1e-6
        return np.tensordot(weights, vectors, ((0, 1), (0, 1))) / seconds[:, None], seconds

    def _improved(self, speakers: np.ndarray) -> tuple[np.ndarray, float]:
        """The best states for the centroids of `speakers`, and their score."""
        centroids = self._means(speakers, self.features)[0]
        nearness = self.features @ centroids.T - np.square(centroids).sum(axis=1) / 2
        # Like voices get as much say as unlike ones, against the costs of a change.
        apart = max(np.linalg.norm(centroids[:, None] - centroids, axis=2).max(), 0.1)
        speakers, fit, rest = self._decode(nearness / apart)
        return speakers, fit * apart / 2 + rest

    def _decode(self, nearness: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The best speakers for `nearness` `(N, K, S)`, the score of their voices, and the rest."""
        streams = np.arange(nearness.shape[1])
        fits = _VOICE_WEIGHT * (self.trust[..., None] * nearness)[:, streams, self.states].sum(2)
        path, total = _viterbi(fits + self.priors, self._costs())
        fit = fits[np.arange(len(path)), path].sum()
        return self.states[path], fit, total - fit

    def _costs(self) -> Iterator[np.ndarray]:
        """Of going from each state to each other, for each segment but the first."""
        moved = self.states[:, None] != self.states
        heard = np.einsum("nk,tks->nts", self.segments.share, np.eye(self.count)[self.states])
        for n, (cutting, changing) in enumerate(zip(self.cutting, self.changing, strict=True)):
            yield moved @ cutting + changing / 2 * np.abs(heard[n, :, None] - heard[n + 1]).sum(2)


def _viterbi(gains: np.ndarray, costs: Iterable[np.ndarray]) -> tuple[np.ndarray, float]:
    """The path through `gains` `(N, states)` whose sum, less the `costs` of its steps, is most."""
    totals, origins = gains[0], []
    for gain, cost in zip(gains[1:], costs, strict=True):
        arriving = totals[:, None] - cost
        origins.append(arriving.argmax(axis=0))
        totals = arriving.max(axis=0) + gain
    path = [totals.argmax()]
    for origin in reversed(origins):
        path.append(origin[path[-1]])
    return np.array(path[::-1]), totals.max()


def _leading(segments: Segments, speakers: np.ndarray) -> np.ndarray:
    """The speaker `(N,)` of each segment's strongest stream."""
    return speakers[np.arange(len(speakers)), segments.share.argmax(axis=1)]


def _with_pauses(segments: Segments, speakers: np.ndarray, doubt: str) -> Assignment:
    """Give each half of a pause to whoever speaks next to it, and number people as they come in."""
    leading = _leading(segments, speakers)
    numbers = np.argsort([*dict.fromkeys([*leading, *range(speakers.max() + 1)])])
    whole = np.broadcast_to(leading[:, None], speakers.shape)
    middles = np.append(0, (segments.stop[:-1] + segments.start[1:]) / 2)
    starts = np.stack([middles, segments.start, segments.stop], axis=1).ravel()
    stretches = np.stack([whole, speakers, whole], axis=1).reshape(len(starts), -1)
    lasts = np.diff(starts, append=np.inf) > _FADE_SECONDS
    return Assignment(starts[lasts], numbers[stretches[lasts]], doubt)
