"""Estimating a job's memory on the meta device, in bytes of float32. See also `flops`."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.cost.meta_device import meta_batch, on_meta
from benchmarks.systems.blocks import recompute_blocks
from benchmarks.systems.recipe import Recipe
from methods.base import Method
from methods.registry import get_method

_TRAINING_COPIES = 5  # the weights, their gradients, their average and AdamW's two moments


@cache
def training_bytes(recipe: Recipe) -> float:
    """What one process holds at the peak of a micro-batch's forward and backward pass."""
    size = min(recipe.train.batch_size, recipe.train.micro_batch_size or 1)

    def measure(method: Method[Any]) -> float:
        if recipe.train.activation_checkpointing:
            for block in method.blocks():  # the backward pass runs them outside the mode below
                block.forward = _FusedAttention().around(block.forward)
            recompute_blocks(method)
        for weight in method.parameters():  # as from the second micro-batch on
            weight.grad = torch.empty_like(weight)
        with _FusedAttention(), _Peak() as peak:
            method(*meta_batch(recipe, size, recipe.data.train_seconds)).sum().backward()
        return _TRAINING_COPIES * _weight_bytes(method) + peak.bytes

    return on_meta(recipe, measure)


@cache
def separation_bytes(recipe: Recipe, seconds: float) -> float:
    """The weights, and the peak of one network evaluation on a mixture of `seconds`."""
    if not get_method(recipe.method).trainable:
        return 0.0

    def stop(*_: object) -> None:
        raise _Enough

    @torch.no_grad()
    def measure(method: Method[Any]) -> float:
        method.network.register_forward_hook(stop)
        with _FusedAttention(), _Peak() as peak, suppress(_Enough):
            mixture, _, random = meta_batch(recipe, 1, seconds)
            method.eval().separate(mixture, recipe.usual_nfe, random)
        return _weight_bytes(method) + peak.bytes

    return on_meta(recipe, measure)


class _Enough(Exception):
    """A sampler's further steps would need no more than its first."""


class _Peak(TorchDispatchMode):
    """The most memory that the tensors made within it hold at one time."""

    def __init__(self) -> None:
        super().__init__()
        self.bytes = self._now = 0

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        given = [each.untyped_storage() for each in args if isinstance(each, Tensor)]
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, Tensor) and tensor.is_meta:
                storage = tensor.untyped_storage()
                if not any(storage is other for other in given):  # neither a view nor in place
                    self._add(storage.nbytes())
                    weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, size: int) -> None:
        self._now += size
        self.bytes = max(self.bytes, self._now)


class _FusedAttention(TorchFunctionMode):
    """Use a GPU's kernel. The meta device's own would keep a score for every pair of tokens."""

    def __torch_function__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is F.scaled_dot_product_attention and args[0].is_meta and args[0].ndim == 4:
            return torch.ops.aten._scaled_dot_product_efficient_attention(*args[:3], None, True)[0]
        return op(*args, **(kwargs or {}))

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def within(*args: Any, **kwargs: Any) -> Any:
            with self:
                return function(*args, **kwargs)

        return within


def _weight_bytes(method: Method[Any]) -> int:
    return sum(weight.nbytes for weight in method.parameters())
