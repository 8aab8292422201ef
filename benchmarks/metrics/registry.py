"""The metrics that run in worker processes, and the names that `--metrics` accepts.

A scorer takes references (K, L) with the target first, one estimate (L,) and the sample rate.
It returns a value for each of its columns, or raises. It imports its library when first called.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from benchmarks.audio import resample
from benchmarks.metrics.sdr import bss_eval
from benchmarks.storage.records import MixtureSetRecord
from methods.errors import InputError, unknown_name

SCORING_VERSION = "1"
"""Raised whenever a change would alter a score, so that stored runs count as stale."""

RATIOS = ("si_sdr", "si_sdri")
"""The metrics that cost next to nothing, and need no worker."""
DEFAULT_METRICS = (*RATIOS, "sdr", "sir", "sar", "estoi", "pesq", "dnsmos_ovr")
_WIDE_BAND, _NARROW_BAND = 16_000, 8000

Scorer = Callable[[np.ndarray, np.ndarray, int], Sequence[float]]


@dataclass(frozen=True)
class Metric:
    """A scorer, and what it needs.

    Attributes:
        modules: What it imports.
        fix: The command that installs them.
        longest_seconds: Longer clips are left out, for every system alike.
    """

    columns: tuple[str, ...]
    scorer: Scorer
    modules: tuple[str, ...] = ()
    fix: str = ""
    longest_seconds: float = math.inf


def choose_metrics(names: Iterable[str] | None, test_set: MixtureSetRecord | None) -> list[str]:
    """The metrics that were asked for, in column order; by default those that suit the set."""
    known = [*RATIOS, *(column for metric in METRICS for column in metric.columns)]
    if names is None:
        if test_set and not test_set.speech:
            return list(RATIOS)
        is_narrow = test_set is not None and test_set.sample_rate <= _NARROW_BAND
        names = [*DEFAULT_METRICS, *(["pesq_nb"] if is_narrow else [])]
    chosen = [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name == "polqa":
            raise InputError(
                "polqa is proprietary and cannot be computed here; a licence holder can add it to "
                "a run with `floss-bench import-scores`"
            )
        if name not in known:
            raise unknown_name("metric", name, known)
    if not chosen:
        raise InputError(f"no metric was named. Known: {', '.join(known)}")
    return [name for name in known if name in chosen]


def check_imports(modules: Iterable[str]) -> None:
    """Import `modules`. A broken installation can raise any kind of error."""
    for module in modules:
        try:
            import_module(module)
        except Exception as error:
            raise RuntimeError(f"{type(error).__name__}: {error}") from None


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


def _pesq_nb(references: np.ndarray, estimate: np.ndarray, rate: int) -> Sequence[float]:
    from pesq import pesq

    reference, estimate = (resample(x, rate, _NARROW_BAND) for x in (references[0], estimate))
    return [pesq(_NARROW_BAND, reference, estimate, "nb")]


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


_REINSTALL = "pip install --force-reinstall --no-deps "
# PESQ's native code has room for 50 utterances, and writes past it. Speech has up to one a second.
_PESQ = ("pesq",), _REINSTALL + "--no-cache-dir pesq", 40.0
METRICS = [
    Metric(("sdr", "sir", "sar"), _bss_eval),
    Metric(("estoi",), _estoi, ("pystoi",), _REINSTALL + "pystoi"),
    Metric(("pesq",), _pesq, *_PESQ),
    Metric(("pesq_nb",), _pesq_nb, *_PESQ),
    Metric(
        ("dnsmos_ovr",),
        _dnsmos,
        ("onnx", "onnxruntime", "speechmos"),
        _REINSTALL + "onnx onnxruntime speechmos==0.0.1.1",
    ),
    Metric(
        ("visqol",), _visqol, ("visqol", "ai_edge_litert"), "pip install 'visqol-python[lattice]'"
    ),
]
