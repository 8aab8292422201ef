"""Comparing two runs, allowing for the choice of mixtures, the training seed and the budget."""

import math
import statistics
from collections.abc import Sequence
from itertools import combinations

from benchmarks.reporting.grouping import Study
from benchmarks.reporting.intervals import Interval, mean_interval, t_margin
from benchmarks.reporting.named_runs import Entry, seed_repeats
from benchmarks.reporting.row_matching import Layout, Line

LIKE_HOURS = 1.5
"""The greatest ratio of training hours at which two methods count as having had like budgets."""


def difference(first: Entry, second: Entry, metric: str, comparisons: int) -> Interval | None:
    """`first - second` on the same mixtures, as one of `comparisons` simultaneous intervals."""
    return mean_interval(first.scores[metric] - second.scores[metric], first.speakers, comparisons)


def seed_means(study: Study, entry: Entry, metric: str) -> dict[int, float]:
    """The finite means of a run and of its repeats, by training seed."""
    repeats = seed_repeats(entry, (run for run in study.entries if metric in run.means))
    means = {seed: run.means[metric].value for seed, run in repeats.items() if metric in run.means}
    return {seed: mean for seed, mean in means.items() if math.isfinite(mean)}


def seed_margin(study: Study, first: Entry, second: Entry, metric: str) -> float | None:
    """How far other training seeds might move `first - second`, at 95%. None if unmeasured."""
    own = [seed_means(study, entry, metric) for entry in (first, second)]
    both = sorted(own[0].keys() & own[1].keys())
    digest = first.system.checkpoint_digest
    if len(both) > 1 and digest is not None and digest == second.system.checkpoint_digest:
        # One checkpoint on both sides: what a seed does to both cancels.
        spread = statistics.stdev(own[0][seed] - own[1][seed] for seed in both)
        return t_margin(spread / math.sqrt(len(first.members) or 1), len(both) - 1)

    every = [seed_means(study, entry, metric) for entry in study.filled.values()]
    repeated = [means for means in [*own, *every] if len(means) > 1]
    if not repeated:
        return None
    noisiest = max(repeated, key=lambda means: statistics.stdev(means.values()))
    sides = [means if len(means) > 1 else noisiest for means in own]
    if first.members and second.members:  # two means over equally many seeds
        errors = [statistics.stdev(means.values()) / math.sqrt(len(means)) for means in sides]
        return t_margin(math.hypot(*errors), sum(map(len, sides)) - 2)
    spread = math.hypot(*(statistics.stdev(means.values()) for means in sides))
    return t_margin(spread, min(map(len, sides)) - 1)


def like_budgets(first: Entry, second: Entry) -> bool:
    """Equal steps and examples within a method; across methods, equal steps or like hours."""
    one, other = first.system.training, second.system.training
    if one is None or other is None:
        return True
    if first.system.method == second.system.method:
        return (one.steps, one.examples) == (other.steps, other.examples)
    (less, unit), (more, its_unit) = sorted([one.effort, other.effort])
    return one.steps == other.steps or (unit == its_unit and more <= LIKE_HOURS * less)


def all_like_budgets(layout: Layout) -> bool:
    """Whether every two of the paper's rows had like budgets."""
    return all(like_budgets(*pair) for pair in combinations(layout.filled.values(), 2))


def clear_winners(study: Study, layout: Layout, metrics: Sequence[str]) -> dict[str, Entry]:
    """For each metric, the run that beats every rival at a like budget by more than the noise."""
    rivals: list[Entry] = []
    for entry in layout.entries:
        repeat = any(
            entry.recipe == rival.recipe and entry.seeds != rival.seeds for rival in rivals
        )
        if entry.system.kind != "oracle" and not repeat:
            rivals.append(entry)
    columns = {metric: [entry for entry in rivals if metric in entry.means] for metric in metrics}
    # All pairs count, since which run leads is known only after seeing the scores.
    comparisons = sum(math.comb(len(column), 2) for column in columns.values())

    def beats(first: Entry, second: Entry, metric: str) -> bool:
        lead = difference(first, second, metric, comparisons)
        if lead is None or not lead.low > 0 or not like_budgets(first, second):
            return False
        return lead.widened(seed_margin(study, first, second, metric) or 0.0).low > 0

    winners = {}
    for metric, column in columns.items():
        if len(column) > 1:
            best, *rest = sorted(column, key=lambda entry: -entry.means[metric].value)
            if all(beats(best, other, metric) for other in rest):
                winners[metric] = best
    return winners


def from_reference(
    layout: Layout, metrics: Sequence[str]
) -> list[tuple[Line, dict[str, Interval]]]:
    """Each line's differences from the table's reference row, corrected as one family."""
    reference = layout.filled.get(layout.table.reference)
    if reference is None:
        return []
    shared = [
        (line, line.entry, [m for m in metrics if m in line.entry.means and m in reference.means])
        for line in layout.lines
        if line.entry and line.entry is not reference
    ]
    comparisons = sum(len(names) for _, _, names in shared)
    return [
        (line, {m: d for m in names if (d := difference(entry, reference, m, comparisons))})
        for line, entry, names in shared
    ]
