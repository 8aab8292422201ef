"""Trading time and memory in a method's `blocks`. Parameters and their names stay as they are."""

import logging
from functools import partial
from typing import Any

import torch
from torch.utils.checkpoint import checkpoint

from benchmarks.systems.train_settings import TrainSettings
from methods.base import Method

_STEPS_THAT_REPAY_COMPILING = 1000
_MAX_GRAPHS_PER_BLOCK_TYPE = 128  # one for each shape, with and without gradients

logger = logging.getLogger(__name__)


def recompute_blocks(method: Method[Any]) -> None:
    """Keep only each block's inputs, and run it again in the backward pass."""
    for block in method.blocks():
        block.forward = partial(checkpoint, block.forward, use_reentrant=False)


def compile_blocks(method: Method[Any]) -> None:
    """Compile each block on its first call. Blocks of one type and shape share the result."""
    torch._dynamo.config.recompile_limit = _MAX_GRAPHS_PER_BLOCK_TYPE
    for block in method.blocks():
        block.compile(dynamic=False)


def should_compile(settings: TrainSettings, device: torch.device) -> bool:
    """Left to choose, compile a long training on a CPU or a CUDA device that has a compiler."""
    if settings.compile != "auto":
        return settings.compile == "on"
    if settings.steps < _STEPS_THAT_REPAY_COMPILING or device.type not in ("cpu", "cuda"):
        return False
    if cause := why_not_compile(device):
        logger.warning("training without torch.compile, which is slower: %s", cause)
    return not cause


def why_not_compile(device: torch.device) -> str:
    """Why `torch.compile` fails on a device; empty if it works."""
    try:
        torch.compile(lambda x: x + 1)(torch.zeros(1, device=device))
    except RuntimeError as error:
        return str(error).strip().splitlines()[0]
    return ""
