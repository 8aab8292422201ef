"""The rule that turns scores into means. See docs/metrics.md."""

import pandas as pd

from benchmarks.metrics.registry import STANDARD_COLUMNS
from benchmarks.storage.records import Column, RunRecord
from benchmarks.storage.runs import KEYS, Run


def columns_of(record: RunRecord) -> dict[str, Column]:
    """The standard columns and then the run's own, in order, less those that are weights."""
    return STANDARD_COLUMNS | {n: each for n, each in record.columns.items() if each.weight != n}


def filled_scores(run: Run) -> pd.DataFrame:
    """The scores that means are taken of, such that no system gains by failing.

    A value that is missing because of the estimate counts as the metric's floor, and no measured
    value counts for worse. One that is missing because of the reference stays missing, as it does
    for every system. Metrics that were not computed stay missing too.
    """
    filled = run.scores.copy()
    items = pd.MultiIndex.from_frame(filled[KEYS])
    excused = run.failures[run.failures["cause"] == "reference"]
    for name, column in columns_of(run.record).items():
        if name not in run.record.metrics:
            continue
        left_out = items.isin(pd.MultiIndex.from_frame(excused[excused["metric"] == name][KEYS]))
        bounds = (column.floor, None) if column.higher_is_better else (None, column.floor)
        values = filled[name].fillna(column.floor).clip(*bounds).mask(left_out)
        filled[name] = _weighted(values, run.scores[column.weight]) if column.weight else values
    return filled


def _weighted(values: pd.Series, weights: pd.Series) -> pd.Series:
    """Values whose plain mean is the weighted one, and whose spread gives that mean's error.

    An item that failed has no weight of its own, and takes the mean weight.
    """
    shares = (weights / weights[values.notna()].mean()).fillna(1)
    mean = (values * shares).mean()
    return mean + shares * (values - mean)
