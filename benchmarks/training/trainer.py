"""From a recipe and a corpus to a checkpoint, through one or two resumable stages."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from accelerate.utils import DistributedDataParallelKwargs

from benchmarks.cost.flops import if_counted, training_flops
from benchmarks.data import Corpus, TrainingStream
from benchmarks.runtime.devices import Placement
from benchmarks.storage.files import digest_of, locked
from benchmarks.storage.records import TrainingRecord
from benchmarks.systems import checkpoints
from benchmarks.systems.recipe import Recipe, describe_differences
from benchmarks.training.loop import Loop, Stage, refuse_another
from methods.errors import InputError
from methods.registry import get_method

_AFTER_THE_WARM_START = (
    "train.warm_start_fraction",
    "train.second_stage_rate_factor",
    "train.stored_dtype",
)

logger = logging.getLogger(__name__)


def fit(
    recipe: Recipe,
    corpus: Corpus,
    seed: int,
    out: Path,
    *,
    warm_starts: Path | None = None,
    device: str | None = None,
) -> Path:
    """Train, or go on training, in the folder `out`, and return the checkpoint's path.

    Args:
        warm_starts: A folder in which trainings share equal first stages; by default, `out`.
    """
    if not get_method(recipe.method).trainable:
        raise InputError(f"{recipe.method} has nothing to train; evaluate it with `run`")
    stream, dev_set = corpus.training_stream(seed), corpus.dev_set()
    path = out / checkpoints.FILE_NAME
    if path.exists():
        _check_same_training(checkpoints.Checkpoint.open(path), recipe, seed, stream)
        logger.info("%s is already trained", path)
        return path

    recipe.build()  # so that settings which make no network are refused before a folder is made
    accelerator, placement = _accelerator(recipe, device)
    *warm_start, last = plan_stages(recipe, seed, stream, out, warm_starts or out)
    with _exclusive(out, accelerator):
        last.check_resumable()
        if accelerator.is_main_process:
            hardware = f"{placement.name} in {placement.precision}"
            logger.info("%s: %d steps on %s", out, recipe.train.steps, hardware)
        for stage in [] if last.state_path.exists() else warm_start:
            with _exclusive(stage.folder, accelerator, wait=True):
                Loop(stage, seed, accelerator, placement).run(stream, dev_set)
        state = Loop(last, seed, accelerator, placement).run(stream, dev_set)
        record = TrainingRecord(
            corpus=corpus.name,
            corpus_digest=stream.digest,
            corpus_contents=stream.contents,
            synthetic=corpus.synthetic,
            seed=seed,
            steps=recipe.train.steps,
            warm_start_steps=recipe.train.warm_start_steps,
            examples=recipe.train.steps * recipe.train.batch_size,
            flops=if_counted(training_flops(recipe)),
            seconds=round(state.progress.seconds, 1),
            cpu_seconds=round(state.progress.cpu_seconds, 1),
            device=f"{accelerator.num_processes} × {placement.name}",
            precision=placement.precision,
            dev_curve=state.progress.dev_curve,
        )
        if accelerator.is_main_process:
            weights = state.average.state_dict()
            checkpoints.save_checkpoint(path, recipe, weights, record, stream.speakers)
    return path


def plan_stages(
    recipe: Recipe, seed: int, stream: TrainingStream | None, out: Path, warm_starts: Path
) -> list[Stage]:
    """The stages of a training. A warm start's folder is named after all that decides it."""
    identity = partial(_identity, seed=seed, stream=stream)
    train = recipe.train
    if not train.warm_start_steps:
        return [Stage(recipe, range(train.steps), train.learning_rate, out, identity(recipe))]
    warm = recipe.for_warm_start()
    own = {name: v for name, v in identity(warm).items() if name not in _AFTER_THE_WARM_START}
    own["train.steps"] = train.warm_start_steps
    folder = warm_starts / f"warm-start-{digest_of(own)[:10]}"
    first = Stage(warm, range(train.warm_start_steps), train.learning_rate, folder, own)
    for state in sorted(warm_starts.glob(f"warm-start-*/{checkpoints.STATE_FILE}")):
        with suppress(InputError):  # a new setting changes the name, but not the training
            if not (earlier := replace(first, folder=state.parent)).mismatch():
                first = earlier
    rest = range(train.warm_start_steps, train.steps)
    rate = train.learning_rate * train.second_stage_rate_factor
    return [first, Stage(recipe, rest, rate, out, identity(recipe), first.state_path)]


def _check_same_training(
    checkpoint: checkpoints.Checkpoint, recipe: Recipe, seed: int, stream: TrainingStream
) -> None:
    training = checkpoint.training
    stored = {
        "method": checkpoint.recipe.method,
        "seed": training and training.seed,
        "corpus": training and training.corpus_digest,
        "contents": (training and training.corpus_contents) or stream.contents,
        **checkpoint.recipe.training_settings(),
    }
    mismatch = describe_differences(stored, _identity(recipe, seed, stream))
    refuse_another(checkpoint.path.parent, mismatch)


def _identity(recipe: Recipe, seed: int, stream: TrainingStream | None) -> dict[str, Any]:
    data = {"corpus": stream and stream.digest, "contents": stream and stream.contents}
    return {"method": recipe.method, "seed": seed, **data, **recipe.training_settings()}


def _accelerator(recipe: Recipe, device: str | None) -> tuple[Accelerator, Placement]:
    placement = Placement.choose(device, recipe.train.precision)
    accelerator = Accelerator(
        cpu=placement.device.type == "cpu",
        device_placement=False,
        mixed_precision="no",  # Placement.autocast does it, for training and evaluation alike
        kwargs_handlers=[DistributedDataParallelKwargs(find_unused_parameters=True)],
    )
    if recipe.train.batch_size % accelerator.num_processes:
        raise InputError(
            f"train.batch_size ({recipe.train.batch_size}) must be a multiple of the number of "
            f"processes ({accelerator.num_processes})"
        )
    if accelerator.num_processes > 1 and placement.device.type != "cpu":
        placement = replace(placement, device=accelerator.device)
    return accelerator, placement


@contextmanager
def _exclusive(folder: Path, accelerator: Accelerator, *, wait: bool = False) -> Iterator[None]:
    """The main process holds the folder's lock on behalf of all."""
    with locked(folder, wait=wait) if accelerator.is_main_process else nullcontext():
        accelerator.wait_for_everyone()
        yield
        accelerator.wait_for_everyone()
