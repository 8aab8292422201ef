"""Counting floating-point operations on PyTorch's meta device, where tensors hold no data.

A multiply-add is 2 FLOPs. Matrix products, convolutions and attention are counted; FFTs, norms,
activations and the optimiser are not. Each function returns NaN for a method that cannot run
there, such as one that reads a tensor's value.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode, conv_flop_count

from benchmarks.cost.meta_device import meta_batch, on_meta
from benchmarks.systems.recipe import Recipe
from methods.base import Method
from methods.registry import get_method


@cache
def loss_flops(recipe: Recipe) -> float:
    """The forward and backward pass of one training example of `data.train_seconds`."""
    if not get_method(recipe.method).trainable:
        return 0.0

    def count(method: Method[Any]) -> float:
        with _counter() as counter:
            method(*meta_batch(recipe, 1, recipe.data.train_seconds)).sum().backward()
        return counter.get_total_flops()

    return on_meta(recipe, count)


def training_flops(recipe: Recipe) -> float:
    """A whole training, with its warm start and without validation."""
    train = recipe.train
    total = (train.steps - train.warm_start_steps) * loss_flops(recipe)
    if train.warm_start_steps:
        warm = recipe.for_warm_start()
        total += train.warm_start_steps * loss_flops(warm)
    return total * train.batch_size


@cache
def separation_flops(recipe: Recipe, nfe: int, seconds: float) -> float:
    """Separating one mixture of `seconds` with `nfe` network evaluations."""
    if not get_method(recipe.method).trainable:
        return 0.0

    @torch.no_grad()
    def count(method: Method[Any]) -> float:
        mixture, _, random = meta_batch(recipe, 1, seconds)
        with _counter() as counter, _traced_once(method.network, counter) as repeats:
            method.eval().requires_grad_(False).separate(mixture, nfe, random)
        return counter.get_total_flops() + sum(repeats)

    return on_meta(recipe, count)


def if_counted(flops: float) -> float | None:
    """A count as JSON can hold it."""
    return None if math.isnan(flops) else flops


def _counter() -> FlopCounterMode:
    backward = {torch.ops.aten.convolution_backward: _convolution_backward}
    return FlopCounterMode(display=False, custom_mapping=backward)


def _convolution_backward(
    output: list[int], inputs: list[int], weight: list[int], *options: Any, **_: Any
) -> int:
    """Each gradient costs one forward pass. Torch's own formula ignores a convolution's groups."""
    transposed, wanted = options[4], options[7]
    return sum(wanted[:2]) * conv_flop_count(inputs, weight, output, transposed)


@contextmanager
def _traced_once(network: torch.nn.Module, counter: FlopCounterMode) -> Iterator[list[int]]:
    """Skip a sampler's repeated calls, which are slow even here, and yield their FLOPs."""
    forward = network.forward
    seen: dict[str, tuple[Any, int]] = {}
    repeats: list[int] = []

    def remembering(*arguments: Any, **keywords: Any) -> Any:
        key = repr((arguments, keywords))  # of a meta tensor, this is the shape and the type
        if key in seen:
            repeats.append(seen[key][1])
        else:
            before = counter.get_total_flops()
            seen[key] = forward(*arguments, **keywords), counter.get_total_flops() - before
        return seen[key][0]

    network.forward = remembering
    try:
        yield repeats
    finally:
        del network.forward
