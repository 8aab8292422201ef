"""What the jobs of a study are, and what they would cost on a GPU."""

from collections.abc import Sequence
from dataclasses import replace

from tabulate import tabulate

from benchmarks.cost import flops, memory
from benchmarks.cost.rates import CheckRecord, Pace
from benchmarks.experiments.job import Job
from benchmarks.experiments.tasks import EvaluationTask, TrainingTask
from benchmarks.systems.recipe import Recipe

GPU_PEAK_FLOPS = 312e12
"""Per second, in bf16 on an A100, as its maker states."""
GPU_UTILIZATION = 0.3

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


def listed(jobs: Sequence[Job], mixtures: int) -> str:
    """A line for each job, with its size. No network is built."""
    return "\n".join(f"  {job.name}: {_size(job, mixtures)}" for job in jobs)


def counted(jobs: Sequence[Job], mixtures: int) -> str:
    """A table of each job's FLOPs, memory and GPU-hours, with its assumptions."""
    typical = {recipe.method: recipe for recipe in map(_recipe, reversed(jobs))}
    lines, total = [], 0.0
    for job in jobs:
        recipe = _recipe(job)
        like = typical[recipe.method]
        if isinstance(job.work, EvaluationTask):
            seconds = recipe.data.test_seconds
            count = _mixtures(job.work, mixtures) * flops.separation_flops(
                like, job.work.row.nfe, seconds
            )
            needed = memory.separation_bytes(like, seconds)
        else:
            staged = recipe.train.warm_start_steps and not job.after
            count = (
                flops.training_flops(replace(like, train=recipe.train))
                if staged
                else _steps(job) * recipe.train.batch_size * flops.loss_flops(like)
            )
            needed = memory.training_bytes(like)
        total += count
        lines.append([job.name, _size(job, mixtures), *_cells(count, needed)])
    lines.append(["in all", "", *_cells(total, None)])
    table = tabulate(
        lines,
        ["Job", "Size", "FLOPs", "Memory (GB)", "GPU-hours"],
        disable_numparse=True,
        colalign=("left", "left", "right", "right", "right"),
    )
    return f"{table}\n\n{_ASSUMPTIONS}"


def pace_of(recipe: Recipe, record: CheckRecord | None) -> Pace | None:
    """The measurement that says most about a recipe, if there is one."""
    step_flops = flops.loss_flops(recipe) * recipe.train.batch_size
    return record.pace_for(recipe.method, recipe.scale, step_flops) if record else None


def _recipe(job: Job) -> Recipe:
    match job.work:
        case TrainingTask(recipe=recipe):
            return recipe
        case EvaluationTask(row=row):
            return row.recipe
    raise TypeError(f"{job.name} has no recipe")


def _size(job: Job, mixtures: int) -> str:
    recipe = _recipe(job)
    if isinstance(job.work, EvaluationTask):
        return f"{_mixtures(job.work, mixtures):,} mixtures of {recipe.data.test_seconds:g} s"
    return f"{_steps(job):,} steps of {recipe.train.batch_size}"


def _mixtures(task: EvaluationTask, in_the_test_set: int) -> int:
    return in_the_test_set if task.row.split == "test" else len(task.test_set)


def _steps(job: Job) -> int:
    """Those of a training, without a warm start that another job takes."""
    train = _recipe(job).train
    return train.steps - (train.warm_start_steps if job.after else 0)


def _cells(count: float, needed: float | None) -> list[str]:
    hours = count / (GPU_PEAK_FLOPS * GPU_UTILIZATION) / 3600
    cells = [f"{count:.1e}", "" if needed is None else f"{needed / 1e9:.1f}", f"{hours:,.2f}"]
    return [cell.replace("nan", "?") for cell in cells]
