"""Energy ratios in dB: SI-SDR, and the SDR, SIR and SAR of BSS Eval."""

import numpy as np
from scipy import fft, linalg

LIMIT_DB = 100.0
"""Ratios are kept within this much of 0 dB. Beyond it they measure rounding, or are infinite."""

_TAPS = 512  # the length of the distortion filter that BSS Eval allows


def si_sdr(reference: np.ndarray, estimate: np.ndarray) -> float:
    """The scale-invariant SDR of `estimate`, both (L,), after removing their means."""
    reference = reference - reference.mean(dtype=np.float64)
    estimate = estimate - estimate.mean(dtype=np.float64)
    target = reference * (np.sum(reference * estimate) / np.sum(reference**2))
    return _decibels(np.sum(target**2), np.sum((estimate - target) ** 2))


def bss_eval(references: np.ndarray, estimate: np.ndarray) -> tuple[float, float, float]:
    """SDR, SIR and SAR of `estimate` (L,) for the first of `references` (K, L).

    These are the figures of `mir_eval.separation.bss_eval_sources`. They need only the energy of
    the estimate's projection on delayed copies of the target, and on those of all references.
    With G = C Cᵀ the copies' Gram matrix and b their products with the estimate, that energy is
    |C⁻¹b|² (Scheibler, "SDR: Medium Rare with Fast Computations", 2022). The target comes first,
    so the first entries of C⁻¹b give the projection on it alone.
    """
    signals = np.vstack([references, estimate], dtype=np.float64)
    signals /= np.linalg.norm(signals, axis=1, keepdims=True)
    size = fft.next_fast_len(signals.shape[1] + _TAPS, real=True)
    spectra = fft.rfft(signals, size)
    correlations = fft.irfft(spectra[:-1, None].conj() * spectra, size)  # (K, K + 1, lag)

    lags = np.arange(_TAPS)
    gram = np.block(
        [[linalg.toeplitz(pair[lags], pair[-lags]) for pair in row[:-1]] for row in correlations]
    )
    gram[np.diag_indices_from(gram)] += 1e-13  # references may have empty bands
    factor = linalg.cholesky(gram, lower=True, overwrite_a=True, check_finite=False)
    products = correlations[:, -1, lags].ravel()
    energies = linalg.solve_triangular(factor, products, lower=True, check_finite=False) ** 2

    target, interference = energies[:_TAPS].sum(), energies[_TAPS:].sum()
    return (
        _decibels(target, 1 - target),
        _decibels(target, interference),
        _decibels(target + interference, 1 - target - interference),
    )


def _decibels(wanted: float, unwanted: float) -> float:
    least = max(wanted, unwanted) * 10 ** (-LIMIT_DB / 10)
    return float(10 * np.log10(max(wanted, least) / max(unwanted, least)))
