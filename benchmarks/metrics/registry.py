"""The metrics that run in worker processes, and the names that `--metrics` accepts.

A scorer takes references (K, L) with the target first, one estimate (L,) and the sample rate.
It returns a value for each of its columns, or raises. It imports its library when first called.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from benchmarks.audio import resample
from benchmarks.metrics.sdr import bss_eval
from methods.errors import InputError, unknown_name

SCORING_VERSION = "1"
"""Raised whenever a change would alter a score, so that stored runs count as stale."""

DEFAULT_METRICS = ("si_sdr", "si_sdri", "sdr", "sir", "sar", "estoi", "pesq", "dnsmos_ovr")
_COMPUTABLE = (*DEFAULT_METRICS, "visqol")
_WIDE_BAND = 16_000

Scorer = Callable[[np.ndarray, np.ndarray, int], Sequence[float]]


def choose_metrics(names: Iterable[str] | None) -> list[str]:
    """Check the metrics that were asked for, and put them in column order."""
    if names is None:
        return list(DEFAULT_METRICS)
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name == "polqa":
            raise InputError(
                "polqa is proprietary and cannot be computed here; a licence holder can add it to "
                "a run with `floss-bench import-scores`"
            )
        if name not in _COMPUTABLE:
            raise unknown_name("metric", name, _COMPUTABLE)
    if not chosen:
        raise InputError(f"no metric was named. Known: {', '.join(_COMPUTABLE)}")
    return [name for name in _COMPUTABLE if name in chosen]


def check_installed(metrics: Sequence[str]) -> None:
    """Refuse an optional metric whose library is absent."""
    if "visqol" in metrics and not (find_spec("visqol") and find_spec("ai_edge_litert")):
        raise InputError("visqol needs an extra: pip install 'visqol-python[lattice]'")


def _bss_eval(references: np.ndarray, estimate: np.ndarray, rate: int) -> Sequence[float]:
    return bss_eval(references, estimate)


def _estoi(references: np.ndarray, estimate: np.ndarray, rate: int) -> Sequence[float]:
    from pystoi import stoi

    np.random.seed(0)  # noqa: NPY002 (pystoi dithers with the global generator)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Not enough STFT frames")  # else it returns 1e-5
        try:
            return [stoi(references[0], estimate, rate, extended=True)]
        except (RuntimeWarning, np.exceptions.AxisError):
            raise ValueError("too little speech: ESTOI needs about 0.4 s") from None


def _pesq(references: np.ndarray, estimate: np.ndarray, rate: int) -> Sequence[float]:
    from pesq import pesq

    reference, estimate = (resample(x, rate, _WIDE_BAND) for x in (references[0], estimate))
    return [pesq(_WIDE_BAND, reference, estimate, "wb")]


def _dnsmos(references: np.ndarray, estimate: np.ndarray, rate: int) -> Sequence[float]:
    from benchmarks.metrics import dnsmos

    return [dnsmos.overall_quality(resample(estimate, rate, dnsmos.SAMPLE_RATE))]


def _visqol(references: np.ndarray, estimate: np.ndarray, rate: int) -> Sequence[float]:
    pair = (resample(x, rate, _WIDE_BAND).astype(np.float64) for x in (references[0], estimate))
    return [_visqol_model().measure_from_arrays(*pair, _WIDE_BAND).moslqo]


@cache
def _visqol_model() -> Any:
    from visqol import VisqolApi

    model = VisqolApi()
    model.create(mode="speech", use_lattice_model=True)
    return model


SCORERS: dict[tuple[str, ...], Scorer] = {
    ("sdr", "sir", "sar"): _bss_eval,
    ("estoi",): _estoi,
    ("pesq",): _pesq,
    ("dnsmos_ovr",): _dnsmos,
    ("visqol",): _visqol,
}
