"""Cutting separated chunks anew, so that each piece ends where the recording is quietest.

A chunk's ends fall anywhere, and a model may put two people's turns of one chunk in one source.
No order of whole chunks mends that. Turns change in pauses, so an order of pieces often can.
"""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import linear_sum_assignment

from benchmarks.recordings.chunks import crossfade

_PAUSE_SECONDS = 0.05
_SEAM_SECONDS = 0.01


def with_pieces(
    chunks: Iterable[np.ndarray], rate: int, overlap: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each chunk `(K, n)` with its piece, whose rows are in the same order.

    There is one cut in each overlap. On either side of it, the rows of the neighbouring chunk are
    matched to the piece's own. One chunk fades into the other across the whole overlap.
    """
    chunks = iter(chunks)
    if (chunk := next(chunks, None)) is None:
        return
    piece, seam = chunk, seam_size(rate)
    for following in chunks:
        before, after = chunk[:, -overlap:], following[:, :overlap]
        cut = _quietest(before, rate)
        end = cut + seam
        ending = crossfade(before, after[nearest_rows(before[:, :end], after[:, :end])])
        beginning = crossfade(before[nearest_rows(after[:, cut:], before[:, cut:])], after)
        yield chunk, np.hstack([piece[:, :-overlap], ending[:, :end]])
        chunk, piece = following, np.hstack([beginning[:, cut:], following[:, overlap:]])
    yield chunk, piece


def seam_size(rate: int) -> int:
    """The samples by which pieces overlap, so that a change of rows does not click."""
    return round(_SEAM_SECONDS * rate)


def nearest_rows(own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The order of the rows of `other` in which they are nearest to those of `own`."""
    order: np.ndarray = linear_sum_assignment(own.astype(np.float64) @ other.T, maximize=True)[1]
    return order


def _quietest(sources: np.ndarray, rate: int) -> int:
    """The middle of the quietest stretch of sources `(K, n)`, with room for a seam after it."""
    power = np.square(sources, dtype=np.float64).sum(axis=0)
    smoothed = uniform_filter1d(power, round(_PAUSE_SECONDS * rate))
    return int(smoothed[: -seam_size(rate)].argmin())
