"""Judging the paper's claims, and its ranking of the rows, by a study's runs."""

import math
from dataclasses import dataclass

from scipy import stats

from benchmarks.reporting.comparisons import difference, like_budgets, seed_margin
from benchmarks.reporting.grouping import Study
from benchmarks.reporting.intervals import Interval
from benchmarks.reporting.row_matching import Layout
from benchmarks.studies import paper

FEWEST_RANKED = 4

RULE = (
    "Ours is the paired difference on the same mixtures, with a 95% interval corrected for the "
    "number of comparisons. The seed margin is added to it in quadrature. A claim is reproduced "
    "if the widened interval lies above zero. It is not reproduced if that interval does not lie "
    "above zero and does lie below the paper's difference. Otherwise it is inconclusive, as it "
    "always is when seed noise is unmeasured or the two training budgets are unlike. Synthetic "
    "data gives no verdict. A verdict holds at this study's scale, not at the paper's."
)


@dataclass(frozen=True)
class Verdict:
    """What a study says about a claim.

    Attributes:
        reason: Why the rule could not be applied, if it could not.
        theirs: The paper's difference.
        ours: The paired difference, without seed noise.
    """

    claim: paper.Claim
    outcome: str
    reason: str
    theirs: float
    ours: Interval | None = None
    seed_margin: float | None = None


def judge(study: Study) -> list[Verdict]:
    """A verdict on each of the paper's claims."""
    filled = study.filled
    comparisons = {(claim.metric, claim.better, claim.worse) for claim in paper.claims()}
    tested = sum(
        all(row in filled and metric in filled[row].means for row in rows)
        for metric, *rows in comparisons
    )
    return [_judge(claim, study, tested) for claim in paper.claims()]


def rank_correlation(layout: Layout, metric: str) -> tuple[float, int] | None:
    """Spearman's ρ between our means and the paper's, and the number of rows that have both.

    None if the rows are too few, or tie on one side.
    """
    pairs = [
        (line.entry.means[metric].value, line.row.figures[metric])
        for line in layout.lines
        if line.row and line.entry and metric in line.entry.means
    ]
    sides = list(zip(*pairs, strict=True))
    if len(pairs) < FEWEST_RANKED or any(len(set(side)) == 1 for side in sides):
        return None
    return float(stats.spearmanr(*sides).statistic), len(pairs)


def _judge(claim: paper.Claim, study: Study, tested: int) -> Verdict:
    rows = {row.id: row for layout in study.layouts for row in layout.table.rows}
    theirs = rows[claim.better].figures[claim.metric] - rows[claim.worse].figures[claim.metric]
    better, worse = study.filled.get(claim.better), study.filled.get(claim.worse)
    if better is None or worse is None:
        return Verdict(claim, "not tested", "no run", theirs)
    ours = difference(better, worse, claim.metric, tested)
    if ours is None:
        return Verdict(claim, "not tested", "metric not measured", theirs)

    margin = seed_margin(study, better, worse, claim.metric)
    outcome, reason = "inconclusive", ""
    if study.test_set.synthetic or better.synthetic_training or worse.synthetic_training:
        outcome, reason = "no verdict", "synthetic data"
    elif math.isnan(ours.low):
        reason = "no interval"
    elif not like_budgets(better, worse):
        reason = "unlike budgets"
    elif margin is None:
        reason = "seed noise unmeasured"
    elif ours.widened(margin).low > 0:
        outcome = "reproduced"
    elif ours.widened(margin).high < theirs:
        outcome = "not reproduced"
    return Verdict(claim, outcome, reason, theirs, ours, margin)
