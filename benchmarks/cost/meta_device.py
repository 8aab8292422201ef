"""Running a method on PyTorch's meta device, where tensors have shapes and no data."""

import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.systems.recipe import Recipe
from methods.base import Method
from methods.errors import InputError
from methods.randomness import Randomness

logger = logging.getLogger(__name__)


def on_meta(recipe: Recipe, measure: Callable[[Method[Any]], float]) -> float:
    """`measure` of the recipe's method on the meta device, or NaN if it does not run there."""
    try:
        with torch.random.fork_rng(devices=[]):
            method = recipe.build().to("meta")
            with _KnownShapes():
                return float(measure(method))
    except InputError:
        raise
    except Exception as error:  # a plugin may fail there in any way, and still work on real data
        cause = str(error).partition("\n")[0]
        logger.warning("%s does not run on the meta device: %s", recipe.method, cause)
        return math.nan


def meta_batch(recipe: Recipe, size: int, seconds: float) -> tuple[Tensor, Tensor, Randomness]:
    """The arguments of a method's loss, on the meta device."""
    length = round(seconds * recipe.data.sample_rate)
    sources = torch.empty(size, recipe.data.num_sources, length, device="meta")
    return sources.sum(1), sources, Randomness(range(size), "meta")


class _KnownShapes(TorchDispatchMode):
    """Remembers the results of pointwise operators, whose meta kernels are slow Python."""

    _results: dict[str, tuple[torch.Size, tuple[int, ...], torch.dtype]] = {}

    def __torch_dispatch__(self, op: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.pointwise not in op.tags or op._schema.is_mutable:
            return op(*args, **(kwargs or {}))
        described = [
            (each.shape, each.stride(), each.dtype, each.is_meta)
            if isinstance(each, Tensor)
            else each
            for each in args
        ]
        if (key := repr((op, described, kwargs))) in self._results:
            shape, strides, dtype = self._results[key]
            return torch.empty_strided(shape, strides, dtype=dtype, device="meta")
        result = op(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.is_meta:
            self._results[key] = result.shape, result.stride(), result.dtype
        return result
