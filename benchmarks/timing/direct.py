"""The yardstick for scoring: the four libraries, called as their manuals show."""

import warnings
from importlib.util import find_spec

import numpy as np

from benchmarks.audio import resample
from benchmarks.data import Example
from benchmarks.metrics.sdr import si_sdr
from methods.errors import InputError

_WIDE_BAND = 16_000


def check_installed() -> None:
    """Refuse to start without the libraries that only this comparison needs."""
    if not (find_spec("mir_eval") and find_spec("librosa")):
        raise InputError(
            "the scoring part needs an extra: pip install 'mir_eval<0.9' librosa, "
            "or leave it out of --parts"
        )


def score_directly(example: Example, estimates: np.ndarray, rate: int) -> list[dict[str, float]]:
    """The default metrics of each of `estimates` (K, L), which are in the sources' order."""
    from mir_eval.separation import bss_eval_sources
    from pesq import pesq
    from pystoi import stoi
    from speechmos import dnsmos

    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        sdr, sir, sar, _ = bss_eval_sources(
            example.sources.astype(float), estimates.astype(float), compute_permutation=False
        )
    scores = []
    for index, (reference, estimate) in enumerate(zip(example.sources, estimates, strict=True)):
        wide_reference, wide = (resample(x, rate, _WIDE_BAND) for x in (reference, estimate))
        ratio = si_sdr(reference, estimate)
        scores.append(
            {
                "si_sdr": ratio,
                "si_sdri": ratio - si_sdr(reference, example.mixture),
                "sdr": sdr[index],
                "sir": sir[index],
                "sar": sar[index],
                "estoi": stoi(reference, estimate, rate, extended=True),
                "pesq": pesq(_WIDE_BAND, wide_reference, wide, "wb"),
                "dnsmos_ovr": dnsmos.run(wide / max(1, np.abs(wide).max()), _WIDE_BAND)["ovrl_mos"],
            }
        )
    return scores
