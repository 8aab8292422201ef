"""One optimiser step: its examples, its micro-batches and its update. No step waits for a GPU."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from benchmarks.data import TrainingStream
from benchmarks.runtime.devices import DeviceAndPrecision, is_out_of_memory, out_of_memory
from benchmarks.runtime.ranks import ALONE, Ranks
from benchmarks.systems.networks import compile_blocks, recompute_blocks, should_compile
from benchmarks.systems.recipe import Recipe
from benchmarks.systems.settings import TrainSettings
from benchmarks.training.cuda_graph import GraphedStep, Recorder
from benchmarks.training.optimizers import clip_to_running_norm, make_optimizers
from benchmarks.training.stages import TrainingState
from methods.base import Method
from methods.errors import InputError
from methods.randomness import Randomness, derive_seed, sent

Batch = tuple[list[int], Tensor, Tensor]
"""The examples' numbers in the stream, their mixtures `(B, L)` and sources `(B, K, L)`."""

_USABLE = 0.8  # of the free memory; the rest is for fragments and for validation
_COPIES_TO_COME = 4  # of the weights: their gradients, AdamW's two moments and an update
_OTHER_FLAGS = dict.fromkeys(["enabled", "deterministic", "allow_tf32", "fp32_precision"])  # kept


def _share(
    stream: TrainingStream, size: int, rank: int, processes: int, step: int
) -> Batch | InputError:
    numbers = list(range(step * size + rank, (step + 1) * size, processes))
    try:
        examples = [stream[number] for number in numbers]
    except InputError as error:
        return error  # raised in a worker, it would come back wrapped in a traceback
    mixtures = torch.from_numpy(np.stack([example.mixture for example in examples]))
    sources = torch.from_numpy(np.stack([example.sources for example in examples]))
    return numbers, mixtures, sources


def batches(
    stream: TrainingStream, settings: TrainSettings, steps: range, rank: int, processes: int
) -> Iterator[Batch]:
    """This process's share of the batch of each step, which the seed and the step decide."""
    share = partial(_share, stream, settings.batch_size, rank, processes)
    options: dict[str, Any] = {"dataset": steps, "batch_size": None, "collate_fn": share}
    for batch in DataLoader(**options, num_workers=settings.data_workers):
        if isinstance(batch, InputError):
            raise batch
        yield batch


def loss_randomness(seed: int, numbers: list[int], device: torch.device | str) -> Randomness:
    """What the loss draws from, for the examples with these numbers in the stream."""
    return Randomness([derive_seed(seed, "loss", number) for number in numbers], device)


class Stepper:
    """A new model with its optimisers, set up the fastest way that the recipe allows.

    Args:
        ranks: The processes that share each batch.
    """

    def __init__(
        self, recipe: Recipe, hardware: DeviceAndPrecision, seed: int = 0, ranks: Ranks = ALONE
    ) -> None:
        self.recipe, self.hardware, self.seed, self.ranks = recipe, hardware, seed, ranks
        settings, device = recipe.train, hardware.device
        recipe.check_scale()

        torch.manual_seed(derive_seed(seed, "weights"))
        method = recipe.build().to(device)
        self.state = TrainingState(method, make_optimizers(method, settings, hardware.bf16))
        self._parameters = list(method.parameters())
        self._rate, self._ema_weight = (torch.zeros((), device=device) for _ in range(2))
        if settings.activation_checkpointing:
            recompute_blocks(method)
        share = settings.batch_size // ranks.count
        self.micro_batch_size = min(ranks.gather(micro_batch_size(recipe, method, hardware, share)))
        self.is_compiled = bool(method.blocks()) and should_compile(settings, device)
        if self.is_compiled:
            compile_blocks(method)

        self._model: Any = method
        self.replay: GraphedStep | None = None
        is_small = self.micro_batch_size == share and not settings.activation_checkpointing
        if ranks.count > 1:  # no device is named: under Slurm, a task may see its own GPU alone
            self._model = DistributedDataParallel(method, find_unused_parameters=True)
        elif device.type == "cuda" and settings.cuda_graph and method.replayable and is_small:
            self.replay = GraphedStep(self._whole_step, Recorder(device))

    def step(self, batch: Batch, rate: float) -> Tensor:
        """Take one step, and return its loss and its gradient's norm, `(2,)` on the device.

        A step for which either is not finite changes no weight.
        """
        numbers, device, size = batch[0], self.hardware.device, self.micro_batch_size
        # For networks that draw from the global generator, as dropout does.
        torch.manual_seed(derive_seed(self.seed, self.state.progress.step, self.ranks.index))
        self._rate.fill_(rate)
        self._ema_weight.fill_(self.state.next_ema_weight(self.recipe.train.ema_decay))
        randoms = [
            loss_randomness(self.seed, numbers[first : first + size], device)
            for first in range(0, len(numbers), size)
        ]
        doing = f"training on {size} of a step's examples at a time"
        tuned = torch.backends.cudnn.flags(benchmark=True, **_OTHER_FLAGS)  # shapes never change
        with out_of_memory(doing, remedy_for_memory(self.recipe, size)), tuned:
            mixtures, sources = (sent(each, device) for each in batch[1:])
            outcome = (self.replay or self._whole_step)(mixtures, sources, *randoms)
        self.state.progress.step += 1
        return outcome

    def _whole_step(self, mixtures: Tensor, sources: Tensor, *randoms: Randomness) -> Tensor:
        for parameter in self._parameters:
            parameter.grad = None
        loss = self._accumulate_gradients(mixtures, sources, randoms)
        gradients = [each.grad for each in self._parameters if each.grad is not None]
        norm = nn.utils.get_total_norm(gradients)
        is_finite = (loss + norm).isfinite()
        if limit := self.recipe.train.max_gradient_norm:
            nn.utils.clip_grads_with_norm_(self._parameters, limit, norm)
        elif ratio := self.recipe.train.clip_ratio:
            clip_to_running_norm(gradients, norm, self.state.running_norm, ratio, is_finite)
        self._update(is_finite)
        return torch.stack([loss, norm])

    def _accumulate_gradients(
        self, mixtures: Tensor, sources: Tensor, randoms: Sequence[Randomness]
    ) -> Tensor:
        """Back-propagate the batch's mean loss, a micro-batch at a time, and return it."""
        model, size = self._model, self.micro_batch_size
        total = torch.zeros((), device=mixtures.device)
        for *part, random in zip(mixtures.split(size), sources.split(size), randoms, strict=True):
            more = random is not randoms[-1]
            with model.no_sync() if more and self.ranks.count > 1 else nullcontext():
                with self.hardware.autocast():
                    losses = model(*part, random)
                if losses.shape != (len(part[0]),):
                    raise InputError(
                        f"{self.recipe.method}: loss must return one value per example, "
                        f"not the shape {tuple(losses.shape)}"
                    )
                loss = losses.sum() / len(mixtures)
                loss.backward()
            total += loss.detach()
        if self.ranks.count > 1:
            torch.distributed.all_reduce(total)
        return total / self.ranks.count

    def _update(self, is_finite: Tensor) -> None:
        if is_finite.is_mps and not is_finite:  # AdamW's kernel cannot skip a step there
            return
        is_recorded = is_finite.is_cuda and torch.cuda.is_current_stream_capturing()
        for optimizer in self.state.optimizers:
            optimizer.found_inf = (~is_finite).float()  # type: ignore[attr-defined]
            for group in optimizer.param_groups:
                group.update(lr=self._rate, capturable=is_recorded)
            optimizer.step()
        self.state.update_ema(self._ema_weight * is_finite)


def micro_batch_size(
    recipe: Recipe, method: Method[Any], hardware: DeviceAndPrecision, share: int
) -> int:
    """The user's choice, or else the most that fit on a CUDA device, and 1 on any other.

    Args:
        method: On the device, and not yet compiled: each new size would be compiled anew.
        share: The examples of one process in each step.
    """
    size = recipe.train.micro_batch_size
    if size is None:
        fitting = _how_many_fit(recipe, method, hardware) if hardware.device.type == "cuda" else 1
        size = even_size(share, fitting)
    size = min(size, share)
    if recipe.model.pairs_examples() and size == 1:
        raise InputError(
            f"with these settings {recipe.method} pairs the examples of a micro-batch, which does "
            "nothing when it holds one; set train.micro_batch_size to 2 or more, with a "
            "train.batch_size of at least that for each process"
        )
    return size


def even_size(share: int, most: int) -> int:
    """The largest divisor of `share` up to `most`, so that all micro-batches have one shape."""
    return max(size for size in range(1, max(1, min(share, most)) + 1) if share % size == 0)


def remedy_for_memory(recipe: Recipe, size: int) -> str:
    """What to change when micro-batches of `size` do not fit."""
    if size > 1:
        return f"add --set train.micro_batch_size={size // 2}"
    if not recipe.train.activation_checkpointing:
        return "add --set train.activation_checkpointing=true"
    return "lower data.train_seconds, or take a smaller network or a larger card"


def _how_many_fit(recipe: Recipe, method: Method[Any], hardware: DeviceAndPrecision) -> int:
    """From the peak of one example's forward and backward pass. Compiled blocks need less."""
    device, data = hardware.device, recipe.data
    length = round(data.train_seconds * data.sample_rate)
    sources = 0.05 * Randomness([0], device).normal(data.num_sources, length)
    buffers = [each.clone() for each in method.buffers()]  # such as a batch norm's statistics
    held = torch.cuda.memory_allocated(device)
    torch.cuda.reset_peak_memory_stats(device)
    try:
        with hardware.autocast():
            loss = method(sources.sum(1), sources, Randomness([0], device)).sum()
        loss.backward()
    except RuntimeError as error:
        if is_out_of_memory(error):
            return 1
        raise
    finally:
        method.zero_grad()
        for buffer, before in zip(method.buffers(), buffers, strict=True):
            buffer.copy_(before)
    needed = torch.cuda.max_memory_allocated(device) - held
    torch.cuda.empty_cache()
    weights = sum(each.nbytes for each in method.parameters())
    free = _USABLE * torch.cuda.mem_get_info(device)[0] - _COPIES_TO_COME * weights
    return int(free // needed)
