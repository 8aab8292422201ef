"""Rough forecasts of how long a job will take, from timing a sliver of it on this machine."""

import time
from collections.abc import Callable

import torch

from benchmarks.runtime.devices import Placement
from benchmarks.systems.blocks import recompute_blocks
from benchmarks.systems.recipe import Recipe
from methods.randomness import Randomness

SCORING_SECONDS_PER_SOURCE = 0.5
"""What all the default metrics cost one core for 5 s of audio, roughly."""

_SLIVER_SECONDS = 0.25
_QUICK_SECONDS = 30.0  # scaling up multiplies the overheads too, so the real time is far less


def step_seconds(recipe: Recipe, placement: Placement) -> float:
    """The time of one training step in one process, if nothing is compiled."""
    method, train = recipe.build().to(placement.device), recipe.train
    if train.activation_checkpointing:  # without it, the step might not fit
        recompute_blocks(method)

    def step(sources: torch.Tensor, random: Randomness) -> None:
        with placement.autocast():
            loss = method(sources.sum(1), sources, random).mean()
        loss.backward()
        loss.item()

    micro_batch = min(train.batch_size, train.micro_batch_size)
    once = _forecast(step, recipe, placement, micro_batch, recipe.data.train_seconds)
    return once * train.batch_size / micro_batch


def evaluation_seconds(recipe: Recipe, placement: Placement, nfe: int) -> float:
    """The time to separate and score one test mixture."""
    scoring = SCORING_SECONDS_PER_SOURCE * recipe.data.num_sources * recipe.data.test_seconds / 5
    if not nfe:
        return scoring
    method = recipe.build().to(placement.device)
    calls: list[None] = []
    method.network.register_forward_hook(lambda *_: calls.append(None))

    @torch.no_grad()
    def loss(sources: torch.Tensor, random: Randomness) -> None:
        calls.clear()
        with placement.autocast():
            method(sources.sum(1), sources, random).sum().item()

    seconds = _forecast(loss, recipe, placement, 1, recipe.data.test_seconds)
    return scoring + nfe * seconds / max(len(calls), 1)


def _forecast(
    work: Callable[[torch.Tensor, Randomness], None],
    recipe: Recipe,
    placement: Placement,
    batch: int,
    audio_seconds: float,
) -> float:
    """Time `work` on a batch of noise; if that would be slow, scale up from a short clip."""

    def timed(examples: int, seconds: float) -> float:
        random = Randomness(range(examples), placement.device)
        sources = random.normal(recipe.data.num_sources, round(seconds * recipe.data.sample_rate))
        work(sources, random)  # the first call at a new shape pays for set-up
        started = time.perf_counter()
        work(sources, random)
        return time.perf_counter() - started

    sliver = min(_SLIVER_SECONDS, audio_seconds)
    scaled = timed(1, sliver) * batch * audio_seconds / sliver
    return scaled if scaled > _QUICK_SECONDS else timed(batch, audio_seconds)
