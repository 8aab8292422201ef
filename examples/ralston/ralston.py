"""A solver of our own for FLOSS, and a metric of our own. `study.toml` lists this file."""

import numpy as np

import methods
from benchmarks import api


class Ralston(methods.Floss):
    """Ralston's second-order rule, which looks two thirds of the way ahead."""

    label = "FLOSS, Ralston"
    evaluations_per_step = 2

    def step(self, v, t, x, size):
        first = v(t, x)
        second = v(t + size * 2 / 3, x + size * 2 / 3 * first)
        return x + size * (first + 3 * second) / 4


def leak(references, estimate, sample_rate):
    """How much of the other voice the estimate holds, in dB relative to its own."""
    gains = np.linalg.lstsq(references.T, estimate, rcond=None)[0]
    own, other = gains**2 * (references**2).sum(axis=1)
    return 10 * np.log10(other / own)


methods.register("ralston", Ralston)
api.register_metric(api.Metric(["leak"], leak, floor=20, higher_is_better=False))
