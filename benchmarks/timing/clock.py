"""Timing jobs in turns, so that a change in the machine's load falls on all of them alike."""

import time
from collections.abc import Callable, Sequence

Work = Callable[[], object]

MIN_REPEATS = 3
MAX_REPEATS = 40


def timed(work: Work) -> float:
    """The wall-clock seconds of one call. Work on a GPU must wait for its own results."""
    started = time.perf_counter()
    work()
    return float(f"{time.perf_counter() - started:.4g}")


def interleaved(works: Sequence[Work], budget_seconds: float) -> list[list[float]]:
    """The seconds of each work in each round. Rounds go on until the budget is spent."""
    rounds: list[list[float]] = []
    while len(rounds) < MIN_REPEATS or (
        len(rounds) < MAX_REPEATS and sum(map(sum, rounds)) < budget_seconds
    ):
        rounds.append([timed(work) for work in works])
    return [list(seconds) for seconds in zip(*rounds, strict=True)]
