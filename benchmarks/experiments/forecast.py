"""What the jobs will cost: timed on this machine, or counted for a GPU."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import torch
from tabulate import tabulate

from benchmarks.cost import flops, memory
from benchmarks.cost.timed import evaluation_seconds, step_seconds
from benchmarks.experiments.job import Job, Slot
from benchmarks.experiments.tasks import EvaluationTask, TrainingTask
from benchmarks.runtime.cores import torch_threads
from benchmarks.runtime.devices import Placement
from benchmarks.runtime.logs import duration
from benchmarks.systems.recipe import Recipe

GPU_PEAK_FLOPS = 312e12
"""Per second, in bf16 on an A100, as its maker states."""
GPU_UTILIZATION = 0.3

_TOO_LARGE_TO_TIME = 2e11  # FLOPs of one training example

_ASSUMPTIONS = f"""\
These are estimates: nothing has been measured on a GPU.
- FLOPs count matrix products, convolutions and attention, at 2 for a multiply-add. A shared warm
  start counts once. Steps already taken are not deducted. Validation, scoring and the repeated
  forward pass of activation checkpointing are left out.
- GPU-hours assume {GPU_UTILIZATION:.0%} of an A100's bf16 peak of {GPU_PEAK_FLOPS / 1e12:.0f} \
TFLOP/s. Small networks get far less.
- Memory is for each process: weights, gradients, their average, the optimiser's state and the
  activations of one micro-batch at their peak, with fused attention. It is counted in float32;
  bf16 needs less. CUDA itself takes about 1 GB more.
- A method's variants are all counted as the first of them, though some skip a network call."""

logger = logging.getLogger(__name__)


def counted(jobs: Sequence[Job], mixtures: int) -> str:
    """A table of each job's FLOPs, memory and GPU-hours, with its assumptions."""
    typical, lines, total = _typical(jobs), [], 0.0
    for job in jobs:
        recipe = _recipe(job)
        like = typical[recipe.method]
        if isinstance(job.work, EvaluationTask):
            seconds = recipe.data.test_seconds
            size = f"{mixtures:,} mixtures of {seconds:g} s"
            count = mixtures * flops.separation_flops(like, job.work.row.nfe, seconds)
            needed = memory.separation_bytes(like, seconds)
        else:
            size = f"{_steps(job):,} steps of {recipe.train.batch_size}"
            staged = recipe.train.warm_start_steps and not job.after
            count = (
                flops.training_flops(replace(like, train=recipe.train))
                if staged
                else _steps(job) * recipe.train.batch_size * flops.loss_flops(like)
            )
            needed = memory.training_bytes(like)
        total += count
        lines.append([job.name, size, *_cells(count, needed)])
    lines.append(["in all", "", *_cells(total, None)])
    table = tabulate(
        lines,
        ["Job", "Size", "FLOPs", "Memory (GB)", "GPU-hours"],
        disable_numparse=True,
        colalign=("left", "left", "right", "right", "right"),
    )
    return f"{table}\n\n{_ASSUMPTIONS}"


def is_quick_to_time(jobs: Sequence[Job]) -> bool:
    """Whether `timed` would take little time and memory, even on a CPU."""
    recipes = _typical(jobs).values()
    return not any(flops.loss_flops(recipe) > _TOO_LARGE_TO_TIME for recipe in recipes)


def timed(jobs: Sequence[Job], mixtures: int, slots: Sequence[Slot]) -> str:
    """Each job's time in one of the slots, and the time until the last has ended."""
    typical = _typical(jobs)

    @cache
    def unit_seconds(method: str, nfe: int | None, warm_start: bool = False) -> float:
        recipe = typical[method].for_warm_start() if warm_start else typical[method]
        placement = Placement.choose(slots[0].device, recipe.train.precision)
        try:
            if nfe is None:
                return step_seconds(recipe, placement)
            return evaluation_seconds(recipe, placement, nfe)
        except Exception:  # the job itself will say what is wrong, and spare the others
            logger.debug("%s could not be timed", method, exc_info=True)
            return math.nan

    lines, ends, total = [], dict[str | None, float]({None: 0.0}), 0.0
    with torch_threads(slots[0].cores):
        for job in jobs:
            method = _recipe(job).method
            if isinstance(job.work, EvaluationTask):
                size = f"{mixtures:,} mixtures"
                seconds = mixtures * unit_seconds(method, job.work.row.nfe)
            else:
                warm = 0 if job.after else _recipe(job).train.warm_start_steps
                size = f"{_steps(job):,} steps"
                seconds = (_steps(job) - warm) * unit_seconds(method, None)
                seconds += warm and warm * unit_seconds(method, None, True)
            known = math.isfinite(seconds)
            lines.append(f"  {job.name}: {size} ({duration(seconds) if known else '?'})")
            total += seconds if known else 0
            ends[job.name] = max(ends[job.needs], ends[job.after]) + (seconds if known else 0)
    torch.cuda.empty_cache()
    whole = duration(max(total / len(slots), *ends.values()))
    pace = f"{min(len(slots), len(jobs))} at a time"
    return "\n".join(
        [*lines, f"in all {whole} here, {pace}, less any work already done or saved by compiling."]
    )


def _recipe(job: Job) -> Recipe:
    match job.work:
        case TrainingTask(recipe=recipe):
            return recipe
        case EvaluationTask(row=row):
            return row.recipe
    raise TypeError(f"{job.name} has no recipe")


def _typical(jobs: Sequence[Job]) -> dict[str, Recipe]:
    """The first recipe of each method."""
    return {recipe.method: recipe for recipe in map(_recipe, reversed(jobs))}


def _steps(job: Job) -> int:
    """Those of a training, without a warm start that another job takes."""
    train = _recipe(job).train
    return train.steps - (train.warm_start_steps if job.after else 0)


def _cells(count: float, needed: float | None) -> list[str]:
    hours = count / (GPU_PEAK_FLOPS * GPU_UTILIZATION) / 3600
    cells = [f"{count:.1e}", "" if needed is None else f"{needed / 1e9:.1f}", f"{hours:,.2f}"]
    return [cell.replace("nan", "?") for cell in cells]
