"""The examples of each step. They depend on the seed and the step, and on nothing else."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from benchmarks.data import TrainingStream
from benchmarks.systems.train_settings import TrainSettings
from methods.errors import InputError
from methods.randomness import Randomness, derive_seed

Batch = tuple[list[int], Tensor, Tensor]
"""The examples' numbers in the stream, their mixtures `(B, L)` and sources `(B, K, L)`."""


@dataclass
class _Shares(Dataset[Batch | InputError]):
    """Item n is one process's share of the batch of step n."""

    stream: TrainingStream
    batch_size: int
    rank: int
    processes: int

    def __getitem__(self, step: int) -> Batch | InputError:
        first = step * self.batch_size
        numbers = list(range(first + self.rank, first + self.batch_size, self.processes))
        try:
            examples = [self.stream[number] for number in numbers]
        except InputError as error:
            return error  # raised in a worker, it would come back wrapped in a traceback
        mixtures = torch.from_numpy(np.stack([example.mixture for example in examples]))
        sources = torch.from_numpy(np.stack([example.sources for example in examples]))
        return numbers, mixtures, sources


def batches(
    stream: TrainingStream, settings: TrainSettings, steps: range, rank: int, processes: int
) -> Iterator[Batch]:
    """This process's share of the batch of each of `steps`."""
    shares = _Shares(stream, settings.batch_size, rank, processes)
    for batch in DataLoader(shares, None, sampler=steps, num_workers=settings.data_workers):
        if isinstance(batch, InputError):
            raise batch
        yield batch


def loss_randomness(seed: int, numbers: list[int], device: torch.device | str) -> Randomness:
    """What the loss draws from, for the examples with these numbers in the stream."""
    return Randomness([derive_seed(seed, "loss", number) for number in numbers], device)
