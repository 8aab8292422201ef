"""Timing a method's training step and its separation as `train` and `run` would do them."""

from functools import partial

import torch

from benchmarks.cost.flops import if_counted, loss_flops, separation_flops
from benchmarks.cost.rates import Pace
from benchmarks.data import Example
from benchmarks.runtime.devices import Placement
from benchmarks.systems.inference import LoadedMethod
from benchmarks.systems.recipe import Recipe
from benchmarks.timing.clock import timed
from benchmarks.timing.hardware import Matmul, forget_peak, peak_bytes
from benchmarks.timing.networks import noise, noise_batch
from benchmarks.training.replay import REHEARSALS
from benchmarks.training.stepper import Stepper
from methods.errors import InputError

_BUDGET_SECONDS = 1.0
_MOST_STEPS = 20


def measure_pace(recipe: Recipe, placement: Placement) -> Pace:
    """Untrained weights, on noise. The time to read and mix audio is left out."""
    forget_peak(placement.device)
    stepper, batch = Stepper(recipe, placement), noise_batch(recipe, 0)

    def take(steps: int) -> None:
        outcomes = [stepper.step(batch, recipe.train.learning_rate / 100) for _ in range(steps)]
        if not torch.stack(outcomes).isfinite().all():
            raise InputError(f"a step at the {recipe.scale} scale was not finite")

    take(REHEARSALS + 1 if stepper.replay else 1)
    step_seconds = timed(partial(take, 1))
    if (steps := min(_MOST_STEPS, int(_BUDGET_SECONDS / step_seconds))) > 1:
        step_seconds = timed(partial(take, steps)) / steps
    peak = peak_bytes(placement.device)

    method, seconds = stepper.state.average, recipe.data.test_seconds
    nfe, sources = min(method.default_nfe, 2), noise(recipe, 1, seconds)[0].numpy()
    scoring = Placement.for_scoring(str(placement.device), recipe.train.precision)
    example = Example("noise", sources.sum(0), sources)
    separate = partial(LoadedMethod(method, scoring, nfe, seed=0), example)
    matmul = Matmul(placement)
    return Pace(
        method=recipe.method,
        scale=recipe.scale,
        precision=placement.precision,
        compiled=stepper.is_compiled,
        replayed=bool(stepper.replay and stepper.replay.recorded),
        batch_size=recipe.train.batch_size,
        micro_batch_size=stepper.micro_batch_size,
        peak_bytes=peak,
        peak_rate=matmul.flops / min(timed(matmul) for _ in range(4)),
        step_seconds=step_seconds,
        step_flops=if_counted(loss_flops(recipe) * recipe.train.batch_size),
        separation_seconds=min(timed(separate) for _ in range(2)),
        separation_flops=if_counted(separation_flops(recipe, nfe, seconds)),
    )
