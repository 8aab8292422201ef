"""Bringing estimates to the level of their mixture."""

import numpy as np

_FAINT = 1e-3
"""An estimate with this share of the energy, or less, is too faint to get a gain of its own."""


def match_scale(estimates: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """Scale each of the estimates `(K, L)` so that their sum is nearest to the mixture `(L,)`.

    Training on SI-SDR leaves the scale and the sign of an output free. Estimates that already
    add up to the mixture stay as they are. Plain least squares would raise the leak in an unused
    output to the level of the voice, so the gains are drawn toward the best common one.
    Estimates that are not finite stay as they are too, for the caller to report.
    """
    if not np.isfinite(estimates).all():
        return estimates
    wide = estimates.astype(np.float64)
    gram, products = wide @ wide.T, wide @ mixture
    if not (energy := np.trace(gram)):
        return estimates
    common = products.sum() / gram.sum() if gram.sum() > _FAINT * energy else 0.0
    ridge = _FAINT * energy * np.eye(len(gram))
    gains = common + np.linalg.solve(gram + ridge, products - common * gram.sum(axis=1))
    scaled: np.ndarray = (gains[:, None] * wide).astype(np.float32)
    return scaled
