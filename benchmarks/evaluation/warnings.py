"""Cheap checks for what would make a mixture's scores mean something other than they seem to."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from benchmarks.data import Example
from benchmarks.evaluation.scoring import AlignedEstimate, defect
from benchmarks.metrics.built_in import si_sdr
from benchmarks.storage.records import WARNING
from benchmarks.systems.estimates import adds_up

Remarks = dict[str, float | None]
"""Texts about one mixture. `{}` in a text stands for its number, or their range over a set."""

UNRELATED_DB = -15.0
"""A signal of which some others explain less than this was not made from them."""
FAR_OFF_DB = 6.0
MAX_LAG_SECONDS = 0.5
CLIPPED_SHARE = 0.001

_ALIKE = 0.5  # the least correlation at which a shifted estimate counts as its reference
_GAIN_OF_A_SHIFT = 10 ** (1 / 10)


def remarks_on(aligned: AlignedEstimate, *, is_external: bool, is_speech: bool) -> Remarks:
    """All that a reader of a mixture's scores should know."""
    example, estimates = aligned.example, aligned.estimates
    audible = np.array([not fault for fault in aligned.faults])
    usable = estimates[[not defect(each) for each in estimates]]
    has_sound = audible.any() and not defect(example.mixture)
    found: Remarks = dict.fromkeys(aligned.output.notes)
    if aligned.trimmed:
        found["lengths differed by {} samples and were trimmed"] = aligned.trimmed
    if has_sound and not adds_up(example.sources, example.mixture):
        found |= _of_rest(example, aligned.output.consistent or adds_up(estimates, example.mixture))
    if not is_external and (estimates == example.mixture).all():  # the unprocessed row
        return found
    if len(usable) > 1 and np.triu(np.corrcoef(usable) ** 2, 1).max() >= 1 - 1e-6:
        found[f"{WARNING}two estimates of a mixture are duplicates of each other"] = None
    if not is_speech:  # steady tones can cancel, and match themselves at many lags
        return found
    if len(usable) and audible.any():
        found |= _of_level(example.sources, usable)
    found |= (lags := _of_timing(example.sources[audible], usable, aligned.rate))
    if is_external:
        found |= of_clipping(example, estimates)
    if is_external and has_sound and not lags:
        origins = np.vstack([example.mixture, example.sources[audible]])
        if any(not defect(each) and _is_unrelated(each, origins) for each in estimates[audible]):
            text = "the estimates do not come from these mixtures, or do not keep their waveform"
            found[WARNING + text] = None
    return found


def _of_rest(example: Example, is_consistent: bool) -> Remarks:
    """On a mixture that is not the sum of its sources, though it may be that of its estimates."""
    mixture, sources = example.mixture, example.sources
    if _is_unrelated(mixture, sources):
        return {f"{WARNING}the mixtures do not hold their sources, so no score means much": None}
    rest_db = 10 * np.log10(np.var(mixture - sources.sum(0)) / np.var(mixture))
    remarks: Remarks = {
        f"{WARNING}the mixtures are not the sum of their sources: the rest, such as noise or "
        "reverberation, lies at {} dB relative to the mixture": round(rest_db)
    }
    if is_consistent:
        remarks[
            f"{WARNING}the estimates add up to the mixture, and a mixture-consistent method must "
            "keep the noise in them"
        ] = None
    return remarks


def _of_level(references: np.ndarray, estimates: np.ndarray) -> Remarks:
    """On `estimates` (K, L) that lie far from the references' level."""
    off_db = 10 * np.log10(estimates.astype(np.float64).var(1).sum() / references.var(1).sum())
    if abs(off_db) <= FAR_OFF_DB:
        return {}
    direction = "louder" if off_db > 0 else "quieter"
    text = f"the estimates are {{}} dB {direction} than their references"
    return {f"{text}, and DNSMOS depends on level": round(abs(off_db))}


def of_clipping(example: Example, estimates: Iterable[np.ndarray]) -> Remarks:
    """On an estimate with far more samples at its peak than the mixture or a reference has."""
    usual = max(map(_share_at_the_peak, (example.mixture, *example.sources)))
    if max(map(_share_at_the_peak, estimates)) <= CLIPPED_SHARE + 2 * usual:
        return {}
    return {f"{WARNING}the estimates are clipped; save them as float, or at a lower level": None}


def _of_timing(references: np.ndarray, estimates: np.ndarray, rate: int) -> Remarks:
    """On an estimate that a shift would bring clearly nearer to some reference. Both are (K, L)."""
    length = references.shape[1]
    reach = min(round(MAX_LAG_SECONDS * rate), length // 2)
    size, lags = fft.next_fast_len(length + reach, True), np.arange(-reach, reach + 1)
    spectra, remarks = fft.rfft(_unit(references), size).conj(), Remarks()
    for estimate in _unit(estimates):
        likeness = np.abs(fft.irfft(spectra * fft.rfft(estimate, size), size)[:, lags])
        likeness = likeness.max(0, initial=0).clip(max=1 - 1e-5)
        ratio, best = likeness**2 / (1 - likeness**2), int(likeness.argmax())
        if likeness[best] > _ALIKE and ratio[best] > _GAIN_OF_A_SHIFT * ratio[reach]:
            verb = "lag" if best > reach else "lead"
            text = f"the estimates {verb} by {{}} samples at {rate} Hz"
            remarks[f"{WARNING}{text}, which SI-SDR counts as error"] = abs(best - reach)
    return remarks


def _is_unrelated(signal: np.ndarray, others: np.ndarray) -> bool:
    explained = np.linalg.lstsq(others.T, signal)[0] @ others
    return bool(defect(explained)) or si_sdr(explained, signal) < UNRELATED_DB


def _share_at_the_peak(signal: np.ndarray) -> float:
    """0 for a faint signal, which rounding to 16 bits leaves with few values."""
    sizes = np.abs(signal)
    if defect(signal) or sizes.max() < 0.01:
        return 0.0
    return float(np.mean(sizes >= 0.9999 * sizes.max()))


def _unit(signals: np.ndarray) -> np.ndarray:
    centred = signals - signals.mean(1, keepdims=True, dtype=np.float64)
    return (centred / np.linalg.norm(centred, axis=1, keepdims=True)).astype(np.float32)
