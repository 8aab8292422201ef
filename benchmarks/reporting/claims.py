"""Judging the paper's claims, and its ranking of the rows, by a study's runs."""

import math
from dataclasses import dataclass

from scipy import stats

from benchmarks.reporting.comparisons import difference, like_budgets, seed_margin
from benchmarks.reporting.grouping import Study
from benchmarks.reporting.intervals import Interval
from benchmarks.reporting.named_runs import Entry, assignments
from benchmarks.reporting.row_matching import Layout
from benchmarks.reporting.sweeps import best_on_dev, same_weights
from benchmarks.studies import paper

FEWEST_RANKED = 4
LEAST_SEPARATION_DB = 1.0
"""A checkpoint with less SI-SDRi than this, at every NFE, has not learned to separate."""

REPRODUCED, SMALLER = "reproduced", "same direction but smaller"
NO_DIFFERENCE, REVERSED = "no difference found", "reversed"
INCONCLUSIVE, NO_VERDICT, NOT_TESTED = "inconclusive", "no verdict", "not tested"
DECIDED = (REPRODUCED, SMALLER, NO_DIFFERENCE, REVERSED)

RULE = (
    "Ours is the paired difference on the same mixtures, with a 95% interval corrected for the "
    "number of comparisons. The seed margin is added to it in quadrature. If that widened interval "
    f"lies above zero, the claim is {REPRODUCED}, or {SMALLER} if it also lies below the paper's "
    f"difference. If it lies below zero, the claim is {REVERSED}. If it holds zero but not the "
    f"paper's difference, the verdict is {NO_DIFFERENCE}, and if it holds both, {INCONCLUSIVE}. "
    "A verdict holds at this study's scale and on its data, not at the paper's."
)


@dataclass(frozen=True)
class Verdict:
    """What a study says about a claim.

    Attributes:
        reason: Why the rule could not be applied, or else which NFE were chosen on dev.
        theirs: The paper's difference, if it gives one.
        ours: The paired difference, without seed noise.
    """

    claim: paper.Claim
    outcome: str
    reason: str
    theirs: float | None
    ours: Interval | None = None
    seed_margin: float | None = None


def judge(study: Study) -> list[Verdict]:
    """A verdict on each of the paper's claims."""
    sides = {claim: _sides(claim, study) for claim in paper.claims()}
    tested = {
        (claim.metric, *pair)
        for claim, pair in sides.items()
        if pair and all(claim.metric in entry.means for entry in pair)
    }
    return [_judge(claim, pair, study, len(tested)) for claim, pair in sides.items()]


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


def _sides(claim: paper.Claim, study: Study) -> tuple[Entry, Entry] | None:
    better, worse = study.filled.get(claim.better), study.filled.get(claim.worse)
    if better and worse and claim.best_on_dev:
        better, worse = best_on_dev(study, better), best_on_dev(study, worse)
    if better and claim.better_settings:
        wanted = better.system.requested_nfe, better.changes | assignments(claim.better_settings)
        better = next((e for e in same_weights(study, better) if e.recipe[2:] == wanted), None)
    return (better, worse) if better and worse else None


def _judge(
    claim: paper.Claim, sides: tuple[Entry, Entry] | None, study: Study, tested: int
) -> Verdict:
    figures = {row.id: row.figures for layout in study.layouts for row in layout.table.rows}
    lead = figures[claim.better][claim.metric] - figures[claim.worse][claim.metric]
    theirs = None if claim.better_settings else lead
    if sides is None:
        return Verdict(claim, NOT_TESTED, "no run", theirs)
    if (ours := difference(*sides, claim.metric, tested)) is None:
        return Verdict(claim, NOT_TESTED, "metric not measured", theirs)

    margin = seed_margin(study, *sides, claim.metric)
    test_set, outcome = study.test_set, INCONCLUSIVE
    # Generated voices are a task of their own. Synthetic speech only stands in for real speech.
    if test_set.speech and (test_set.synthetic or any(side.synthetic_training for side in sides)):
        outcome, reason = NO_VERDICT, "synthetic data"
    elif idle := [side for side in sides if not _separates(study, side)]:
        outcome, reason = NO_VERDICT, f"{idle[0].title} does not separate"
    elif math.isnan(ours.low):
        reason = "no interval"
    elif not like_budgets(*sides):
        reason = "unlike budgets"
    elif margin is None:
        reason = "seed noise unmeasured"
    else:
        outcome = _outcome(ours.widened(margin), theirs)
        reason = f"{sides[0].nfe:g} and {sides[1].nfe:g} NFE" if claim.best_on_dev else ""
    return Verdict(claim, outcome, reason, theirs, ours, margin)


def _outcome(ours: Interval, theirs: float | None) -> str:
    is_smaller = theirs is not None and ours.high < theirs
    if ours.low > 0:
        return SMALLER if is_smaller else REPRODUCED
    if ours.high < 0:
        return REVERSED
    return NO_DIFFERENCE if is_smaller or theirs is None else INCONCLUSIVE


def _separates(study: Study, entry: Entry) -> bool:
    runs = [run for run in same_weights(study, entry) if "si_sdri" in run.means]
    return not runs or max(run.means["si_sdri"].value for run in runs) >= LEAST_SEPARATION_DB
