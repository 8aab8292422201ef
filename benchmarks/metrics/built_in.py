"""The standard metrics, in column order. A scorer imports its library when it is first called."""

import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from benchmarks.audio import resample
from benchmarks.metrics.metric import Metric
from benchmarks.metrics.sdr import bss_eval

RATIOS = ("si_sdr", "si_sdri")
"""The metrics that cost next to nothing, and need no worker."""

_WIDE_BAND, _NARROW_BAND = 16_000, 8000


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
_PESQ: dict[str, Any] = {
    "needs": ["pesq"],
    "fix": _REINSTALL + "--no-cache-dir pesq",
    "longest_seconds": 40.0,
}
STANDARD = [
    Metric(RATIOS, None, floor=-50),
    Metric(("sdr", "sir", "sar"), _bss_eval, floor=-50),
    Metric(["estoi"], _estoi, floor=0, needs=["pystoi"], fix=_REINSTALL + "pystoi"),
    Metric(["pesq"], _pesq, floor=1, **_PESQ),
    Metric(["pesq_nb"], _pesq_nb, floor=1, **_PESQ),
    Metric(
        ["dnsmos_ovr"],
        _dnsmos,
        floor=1,
        needs=["onnx", "onnxruntime", "speechmos"],
        fix=_REINSTALL + "onnx onnxruntime speechmos==0.0.1.1",
    ),
    Metric(["polqa"], None, floor=1),
    Metric(
        ["visqol"],
        _visqol,
        floor=1,
        needs=["visqol", "ai_edge_litert"],
        fix="pip install 'visqol-python[lattice]'",
    ),
]
