"""One optimiser step, on one process or many."""

import logging
import math
from contextlib import nullcontext
from typing import TYPE_CHECKING

import torch
from torch import nn

from benchmarks.runtime.devices import Placement
from benchmarks.systems.blocks import compile_blocks, recompute_blocks, should_compile
from benchmarks.systems.recipe import Recipe
from benchmarks.training.batches import Batch, loss_randomness
from benchmarks.training.optimizers import make_optimizers
from benchmarks.training.state import TrainingState
from methods.errors import InputError
from methods.randomness import derive_seed

if TYPE_CHECKING:
    from accelerate import Accelerator

logger = logging.getLogger(__name__)


class Stepper:
    """A new model with its optimisers, set up the fastest way that the recipe allows.

    Args:
        accelerator: The processes that share each batch; by default this one is alone.
    """

    def __init__(
        self,
        recipe: Recipe,
        placement: Placement,
        seed: int = 0,
        accelerator: "Accelerator | None" = None,
    ) -> None:
        self.recipe, self.placement = recipe, placement
        self.seed, self.accelerator = seed, accelerator

        torch.manual_seed(derive_seed(seed, "weights"))
        method = recipe.build().to(placement.device)
        self.state = TrainingState(method, make_optimizers(method, recipe.train, placement.bf16))
        self.parameters = list(method.parameters())
        if recipe.train.activation_checkpointing:
            recompute_blocks(method)
        if method.blocks() and should_compile(recipe.train, placement.device):
            compile_blocks(method)
        self.model: nn.Module = accelerator.prepare_model(method) if accelerator else method

    def step(self, batch: Batch, rate: float) -> dict[str, float]:
        """Take one step. Return what to log, or nothing if it was not finite and was skipped."""
        progress, settings = self.state.progress, self.recipe.train
        rank = self.accelerator.process_index if self.accelerator else 0
        # For networks that draw from the global generator, as dropout does.
        torch.manual_seed(derive_seed(self.seed, progress.step, rank))
        for parameter in self.parameters:
            parameter.grad = None
        loss = self._accumulate_gradients(batch)
        limit = settings.max_gradient_norm or math.inf
        norm = nn.utils.clip_grad_norm_(self.parameters, limit, foreach=True).item()
        progress.step += 1
        if not math.isfinite(loss + norm):
            progress.skipped_steps += 1
            logger.warning("step %d skipped: loss %s, gradient norm %s", progress.step, loss, norm)
            return {}
        for optimizer in self.state.optimizers:
            for group in optimizer.param_groups:
                group["lr"] = rate
            optimizer.step()
        self.state.update_average(settings.ema_decay)
        return {
            "train/loss": loss,
            "train/gradient_norm": norm,
            "train/learning_rate": rate,
            "train/skipped_steps": progress.skipped_steps,
        }

    def _accumulate_gradients(self, batch: Batch) -> float:
        """Back-propagate the batch's mean loss, a micro-batch at a time, and return it."""
        numbers, mixtures, sources = batch
        device, size = self.placement.device, self.recipe.train.micro_batch_size
        total, accelerator = torch.zeros((), device=device), self.accelerator
        for first in range(0, len(numbers), size):
            part = slice(first, first + size)
            random = loss_randomness(self.seed, numbers[part], device)
            more = first + size < len(numbers)
            with accelerator.no_sync(self.model) if accelerator and more else nullcontext():
                with self.placement.autocast():
                    losses = self.model(mixtures[part].to(device), sources[part].to(device), random)
                if losses.shape != (len(numbers[part]),):
                    raise InputError(
                        f"{self.recipe.method}: loss must return one value per example, "
                        f"not the shape {tuple(losses.shape)}"
                    )
                loss = losses.sum() / len(numbers)
                loss.backward()
            total += loss.detach()
        return float(accelerator.reduce(total, "mean") if accelerator else total)
