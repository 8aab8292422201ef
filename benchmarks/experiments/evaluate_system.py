"""Putting one of our own systems before the evaluator."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.audio import resample
from benchmarks.cost.flops import if_counted, separation_flops
from benchmarks.data import Example, MixtureSet
from benchmarks.evaluation import Estimate, evaluate
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.runtime.cores import torch_threads
from benchmarks.runtime.devices import Placement
from benchmarks.runtime.ranks import join
from benchmarks.storage.records import COUNTED_SECONDS
from benchmarks.storage.runs import Run
from benchmarks.systems.inference import LoadedMethod
from benchmarks.systems.system import System
from methods.errors import InputError


def evaluate_system(
    system: System,
    test_set: MixtureSet,
    out: Path,
    scorers: ScoringPool,
    *,
    metrics: Sequence[str] | None = None,
    device: str | None = None,
    save_audio: bool = False,
) -> Run:
    """Separate and score the test set, unless `out` already holds just that.

    The processes of a launcher divide the mixtures between them.
    """
    if test_set.record.num_sources != system.method.num_sources:
        raise InputError(
            f"{system.recipe.method} separates {system.method.num_sources} sources, but "
            f"{test_set.record.name} has {test_set.record.num_sources}"
        )
    placement = Placement.choose(device, system.recipe.train.precision)
    ranks, own_device = join(placement.device)
    placement = replace(placement, device=own_device)
    sampler = LoadedMethod(system.method.to(placement.device), placement, system.nfe, system.seed)
    with torch_threads(scorers.cores // 2):  # the other half is left to scoring
        return evaluate(
            system.record,
            test_set,
            lambda example: _estimate(sampler, example, test_set.record.sample_rate),
            out,
            metrics=metrics,
            device=f"{placement.name}, {placement.precision}",
            flops=lambda: (
                if_counted(separation_flops(system.recipe, system.nfe, COUNTED_SECONDS)) or None
            ),
            workers=scorers,
            save_audio=save_audio,
            ranks=ranks,
        )


def _estimate(sampler: LoadedMethod, example: Example, rate: int) -> Estimate:
    """Separate at the method's own rate, which another toolkit's model may not share with us."""
    own_rate, length = sampler.method.sample_rate, len(example.mixture)
    heard = Example(
        example.name,
        resample(example.mixture, rate, own_rate),
        resample(example.sources, rate, own_rate),
    )
    started = time.perf_counter()
    sources, nfe = sampler(heard)
    seconds = time.perf_counter() - started
    sources = resample(sources, own_rate, rate)[:, :length]
    sources = np.pad(sources, ((0, 0), (0, length - sources.shape[1])))
    return Estimate(sources, nfe, seconds)
