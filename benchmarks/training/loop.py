"""The training loop: one stage of one recipe, on any number of processes."""

import logging
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import reduce
from tqdm import tqdm

from benchmarks.data import MixtureSet, TrainingStream
from benchmarks.runtime.devices import Placement
from benchmarks.runtime.logs import duration
from benchmarks.systems.checkpoints import STATE_FILE
from benchmarks.systems.inference import LoadedMethod, SetSeparator
from benchmarks.systems.recipe import Recipe
from benchmarks.training import state as states
from benchmarks.training.batches import batches
from benchmarks.training.logs import ScalarLog
from benchmarks.training.optimizers import rate_factor
from benchmarks.training.stepper import Stepper
from methods.errors import InputError
from methods.permutations import negative_si_sdr_pit

MAX_SKIPPED_IN_A_ROW = 20

_LOG_EVERY = 20

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Stage:
    """A range of steps with one objective and one rise and fall of the learning rate.

    Attributes:
        identity: Everything that decides the weights at the stage's end.
        start_from: The state that the stage before this one ended in.
    """

    recipe: Recipe
    steps: range
    peak_rate: float
    folder: Path
    identity: dict[str, Any]
    start_from: Path | None = None

    @property
    def state_path(self) -> Path:
        return self.folder / STATE_FILE

    def check_resumable(self) -> None:
        """Refuse to go on from, or write over, the state of another training."""
        if self.state_path.exists():
            refuse_another(self.folder, self.mismatch())

    def mismatch(self) -> str:
        """How the state in its folder differs from this stage."""
        return states.mismatch(self.state_path, self.identity, self.recipe.defaults())

    def rate(self, step: int) -> float:
        """The learning rate at one of the stage's steps."""
        warmup = self.recipe.train.warmup_fraction
        return self.peak_rate * rate_factor(step - self.steps.start, len(self.steps), warmup)


def refuse_another(folder: Path, mismatch: str) -> None:
    """Raise unless `mismatch`, between what `folder` holds and what is wanted, is empty."""
    if mismatch:
        raise InputError(
            f"{folder} holds another training ({mismatch}); move it, or use another folder"
        )


class Loop:
    """Takes a stage from its last saved state to its end."""

    def __init__(
        self, stage: Stage, seed: int, accelerator: Accelerator, placement: Placement
    ) -> None:
        self.stage, self.seed = stage, seed
        self.settings = stage.recipe.train
        self.accelerator, self.placement = accelerator, placement

        self.stepper = Stepper(stage.recipe, placement, seed, accelerator)
        self.state = self.stepper.state
        stage.check_resumable()
        if stage.state_path.exists():
            self.state.load(stage.state_path, with_optimizers=True)
        elif stage.start_from is not None:
            self.state.load(stage.start_from, with_optimizers=False)
        self._clocks = time.monotonic(), time.process_time()

    def run(self, stream: TrainingStream, dev_set: MixtureSet) -> states.TrainingState:
        """Train the steps that remain, and return the final state."""
        progress, last = self.state.progress, self.stage.steps.stop
        remaining = range(progress.step, last)
        if not remaining:
            return self.state
        main = self.accelerator.is_main_process
        shard = self.accelerator.process_index, self.accelerator.num_processes
        bar = tqdm(
            batches(stream, self.settings, remaining, *shard),
            self.stage.folder.name,
            total=last,
            initial=progress.step,
            unit="step",
            disable=None if main else True,
        )
        log = ScalarLog(self.stage.folder / "logs", progress.step + 1) if main else None
        skipped_in_a_row, started = 0, time.monotonic()
        for batch in bar:
            scalars = self.stepper.step(batch, self.stage.rate(progress.step))
            skipped_in_a_row = 0 if scalars else skipped_in_a_row + 1
            if skipped_in_a_row == MAX_SKIPPED_IN_A_ROW:
                raise InputError(
                    f"{self.stage.folder}: {skipped_in_a_row} steps in a row were not finite; "
                    "the last good state is kept. Try a lower train.learning_rate"
                )
            ending, timed_steps = progress.step == last, progress.step - remaining.start - 1
            if not timed_steps:  # The first step may compile, so it says nothing of the pace.
                started = time.monotonic()
            if progress.step % _LOG_EVERY and not ending:
                scalars = {}
            if ending or progress.step % self.settings.validate_every == 0:
                left = _time_left(time.monotonic() - started, timed_steps, last - progress.step)
                scalars["dev/si_sdri"] = score = self._validate(dev_set)
                if main:
                    name = self.stage.folder.name
                    logger.info(
                        "%s: step %d, dev SI-SDRi %.2f dB%s", name, progress.step, score, left
                    )
            if log and scalars:
                log.add(progress.step, scalars)
            due = time.monotonic() - self._clocks[0] >= self.settings.checkpoint_seconds
            if main and (ending or (due and not skipped_in_a_row)):
                self._save()
        self.accelerator.wait_for_everyone()
        return self.state

    def _validate(self, dev_set: MixtureSet) -> float:
        """The mean SI-SDRi in dB of the averaged weights. The loss can fall with no separation."""
        method, progress = self.state.average, self.state.progress
        nfe = self.settings.validation_nfe or method.default_nfe
        separate = SetSeparator(LoadedMethod(method, self.placement, nfe, self.seed), dev_set)
        total = torch.zeros(())
        for i in range(len(dev_set))[
            self.accelerator.process_index :: self.accelerator.num_processes
        ]:
            example = dev_set[i]
            sources = torch.tensor(example.sources)[None]
            before = negative_si_sdr_pit(torch.tensor(example.mixture).expand_as(sources), sources)
            after = negative_si_sdr_pit(torch.tensor(separate(example).sources)[None], sources)
            total += (before - after)[0]
        score = float(reduce(total.to(self.placement.device), "sum")) / len(dev_set)
        if math.isfinite(score):
            progress.dev_curve.append((progress.step, round(score, 3)))
        return score

    def _save(self) -> None:
        wall, cpu = self._clocks
        self._clocks = time.monotonic(), time.process_time()
        self.state.progress.seconds += self._clocks[0] - wall
        self.state.progress.cpu_seconds += (self._clocks[1] - cpu) * self.accelerator.num_processes
        self.state.save(self.stage.state_path, self.stage.identity)


def _time_left(seconds: float, steps_done: int, steps_left: int) -> str:
    if not (steps_done and steps_left):
        return ""
    return f"; {duration(seconds / steps_done * steps_left)} to go"
