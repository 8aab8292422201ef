"""The rule that turns scores into means. See docs/metrics.md."""

import pandas as pd

from benchmarks.storage.runs import KEYS, Run

FLOORS = {
    "si_sdr": -50.0,
    "si_sdri": -50.0,
    "sdr": -50.0,
    "sir": -50.0,
    "sar": -50.0,
    "estoi": 0.0,
    "pesq": 1.0,
    "pesq_nb": 1.0,
    "dnsmos_ovr": 1.0,
    "polqa": 1.0,
    "visqol": 1.0,
}
"""Every metric, in column order, with the least that an item can count in a mean."""


def filled_scores(run: Run) -> pd.DataFrame:
    """The scores that means are taken of, such that no system gains by failing.

    A value that is missing because of the estimate counts as the metric's floor, and no measured
    value counts for less. One that is missing because of the reference stays missing, as it does
    for every system. Metrics that were not computed stay missing too.
    """
    filled = run.scores.copy()
    items = pd.MultiIndex.from_frame(filled[KEYS])
    excused = run.failures[run.failures["cause"] == "reference"]
    for metric in FLOORS.keys() & set(run.record.metrics):
        left_out = items.isin(pd.MultiIndex.from_frame(excused[excused["metric"] == metric][KEYS]))
        floor = FLOORS[metric]
        filled[metric] = filled[metric].fillna(floor).clip(lower=floor).mask(left_out)
    return filled
