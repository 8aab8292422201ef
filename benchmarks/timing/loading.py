"""Timing the supply of training batches."""

import time

from benchmarks.data import Corpus
from benchmarks.systems.recipe import Recipe
from benchmarks.timing.record import Loading
from benchmarks.training.batches import batches

_BUDGET_SECONDS = 10.0


def measure_loading(recipe: Recipe, corpus: Corpus) -> list[Loading]:
    """Fetch a training's batches from its first, until its last or the end of the budget.

    No step runs between them. So this is the wait itself if `train.data_workers` is 0, and an
    upper bound if workers load ahead.
    """
    stream, fetched = corpus.training_stream(seed=0), 0
    started = time.perf_counter()
    for _ in batches(stream, recipe.train, range(recipe.train.steps), rank=0, processes=1):
        fetched += 1
        if (seconds := time.perf_counter() - started) >= _BUDGET_SECONDS:
            break
    return [Loading(method=recipe.method, batches=fetched, seconds=round(seconds, 4))]
