import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.reporting.intervals import mean_interval


def series(values):
    """Scores from an array of mixtures by sources."""
    index = pd.MultiIndex.from_product(map(range, np.shape(values)), names=["mixture", "source"])
    return pd.Series(np.ravel(values), index)


def test_intervals_cover_the_true_mean_of_skewed_scores_that_come_in_pairs():
    random = np.random.default_rng(0)
    covered = []
    for _ in range(300):
        # The mean is 0. Resampling sources would cover it about 84% of the time.
        scores = 8 - random.gamma(4, 2, (150, 1)) + random.normal(0, 0.5, (150, 2))
        interval = mean_interval(series(scores))
        covered.append(interval.low <= 0 <= interval.high)
    assert 0.92 <= np.mean(covered) <= 0.98


def test_corrected_intervals_of_equal_systems_rarely_exclude_zero_even_once():
    random = np.random.default_rng(0)
    alarms = []
    for _ in range(150):
        reference, *others = map(series, random.normal(0, 1, (7, 40, 1)).repeat(2, axis=2))
        intervals = [mean_interval(other - reference, None, len(others)) for other in others]
        alarms.append(any(interval.low > 0 or interval.high < 0 for interval in intervals))
    assert np.mean(alarms) <= 0.08  # about 0.2 without the correction


def test_a_paired_interval_is_students_on_the_mixtures_whatever_their_order():
    first, second = np.random.default_rng(0).normal(size=(2, 20, 2))
    expected = stats.ttest_rel(first.mean(1), second.mean(1)).confidence_interval(1 - 0.05 / 4)
    interval = mean_interval(series(first) - series(second)[::-1], comparisons=4)
    assert (interval.low, interval.high) == pytest.approx(expected)


def test_the_mean_is_over_the_sources_that_have_a_score():
    assert mean_interval(series([[1.0, 2.0], [6.0, np.nan], [np.nan, np.nan]])).value == 3
    assert mean_interval(series([[np.nan, np.nan]])) is None


def test_one_mixture_has_no_interval():
    interval = mean_interval(series([[1.0, 3.0]]))
    assert (interval.value, math.isnan(interval.low)) == (2, True)


@pytest.mark.parametrize(("speaker_effect", "least_if_ignored"), [(0, 0.92), (1, 0.6), (3, 0.5)])
def test_intervals_cover_the_true_mean_when_mixtures_share_speakers(
    speaker_effect, least_if_ignored
):
    random, covered = np.random.default_rng(0), []
    for _ in range(300):  # as in the study: 150 mixtures of 40 speakers
        pairs = np.array([random.choice(40, 2, replace=False) for _ in range(150)])
        ease = random.normal(0, speaker_effect, 40)[pairs].sum(1, keepdims=True)
        scores = series(ease + 4 - random.gamma(4, 1, (150, 1)) + random.normal(0, 0.5, (150, 2)))
        intervals = mean_interval(scores, dict(enumerate(pairs.astype(str)))), mean_interval(scores)
        covered.append([each.low <= 0 <= each.high for each in intervals])
    allowed_for, ignored = np.mean(covered, 0)
    assert 0.92 <= allowed_for <= 0.985
    assert least_if_ignored <= ignored < (0.85 if speaker_effect else 1)
