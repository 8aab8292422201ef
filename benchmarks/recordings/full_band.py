"""Bringing a model's estimates back to the bandwidth of the recording."""

import numpy as np
from scipy import ndimage

from benchmarks.audio import resample
from benchmarks.data.mixing import fit_length

_SHARE_SECONDS = 0.02


def match_rate(
    estimates: np.ndarray, heard: np.ndarray, model_rate: int, mixture: np.ndarray, rate: int
) -> np.ndarray:
    """Resample estimates to the mixture's rate, and share out what the model did not hear.

    That is the band above the model's, and whatever else resampling lost. Nothing more is added,
    so the results add up to `mixture` just when the estimates add up to `heard`.

    Args:
        estimates: `(K, M)` at `model_rate`.
        heard: `(M,)`, the mixture as the model got it.
        mixture: `(L,)` at `rate`.
    """
    if model_rate == rate:
        return estimates
    *sources, kept = (
        fit_length(resample(row, model_rate, rate), len(mixture)) for row in (*estimates, heard)
    )
    times = np.arange(len(mixture)) * (model_rate / rate)
    shares = [np.interp(times, np.arange(len(heard)), s) for s in _shares(estimates, model_rate)]
    restored: np.ndarray = np.stack(sources) + np.stack(shares) * (mixture - kept)
    return restored.astype(np.float32)


def _shares(estimates: np.ndarray, rate: int) -> np.ndarray:
    """Each estimate's part `(K, M)` of the treble at each moment: a guess at what lies above."""
    treble = ndimage.convolve1d(estimates.astype(np.float64), [1, -2, 1]) ** 2
    for _ in range(2):  # a triangular window
        treble = ndimage.uniform_filter1d(treble, round(_SHARE_SECONDS * rate / 2))
    treble = treble.clip(min=0) + 1e-12
    shares: np.ndarray = treble / treble.sum(axis=0)
    return shares
