"""A system under test: a recipe with its weights, its NFE and its seed."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np

from benchmarks.audio import resample
from benchmarks.checkpoints import Checkpoint
from benchmarks.cores import torch_threads
from benchmarks.data import Example, MixtureSet
from benchmarks.devices import Placement
from benchmarks.evaluation import Estimate, evaluate
from benchmarks.evaluation.scorers import Scorers
from benchmarks.files import file_digest
from benchmarks.flops import if_counted, separation_flops
from benchmarks.inference import Sampler
from benchmarks.ranks import join
from benchmarks.records import COUNTED_SECONDS, SystemRecord
from benchmarks.results import Run
from benchmarks.settings import Recipe
from methods.base import Method, Oracle
from methods.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class System:
    """All that decides the estimates. `checkpoint` is None for a method with no weights."""

    recipe: Recipe
    checkpoint: Checkpoint | None
    nfe: int
    seed: int = 0

    @cached_property
    def method(self) -> Method[Any]:
        """The method with its weights, on the CPU until it is evaluated."""
        return self.checkpoint.load(self.recipe) if self.checkpoint else self.recipe.build().eval()

    @cached_property
    def record(self) -> SystemRecord:
        """The system as `run.json` describes it."""
        recipe, checkpoint, method = self.recipe, self.checkpoint, self.method
        kind: Literal["trained", "oracle", "untrained"] = (
            "trained" if checkpoint else "oracle" if isinstance(method, Oracle) else "untrained"
        )
        training = checkpoint.training if checkpoint else None
        settings, changed = recipe.system_settings(), recipe.changed_settings()
        if training is None:  # the `train.*` settings describe nothing that happened
            settings = {name: v for name, v in settings.items() if not name.startswith("train.")}
        return SystemRecord(
            method=recipe.method,
            label=method.label or recipe.method,
            kind=kind,
            variant=recipe.variant,
            scale=recipe.scale,
            requested_nfe=self.nfe,
            seed=self.seed,
            settings=settings,
            changed_settings={name: changed[name] for name in changed if name in settings},
            departures=recipe.model.departures() + (recipe.train.departures() if training else []),
            parameters=sum(parameter.numel() for parameter in method.parameters()),
            checkpoint_digest=file_digest(checkpoint.path) if checkpoint else None,
            training=training,
        )

    def evaluate(
        self,
        test_set: MixtureSet,
        out: Path,
        scorers: Scorers,
        *,
        metrics: Sequence[str] | None = None,
        device: str | None = None,
        save_audio: bool = False,
    ) -> Run:
        """Separate and score the test set, unless `out` already holds just that.

        The processes of a launcher divide the mixtures between them.
        """
        if test_set.record.num_sources != self.method.num_sources:
            raise InputError(
                f"{self.recipe.method} separates {self.method.num_sources} sources, but "
                f"{test_set.record.name} has {test_set.record.num_sources}"
            )
        placement = Placement.choose(device, self.recipe.train.precision)
        ranks, own_device = join(placement.device)
        placement = replace(placement, device=own_device)
        sampler = Sampler(self.method.to(placement.device), placement, self.nfe, self.seed)
        with torch_threads(scorers.cores // 2):  # the other half is left to scoring
            return evaluate(
                self.record,
                test_set,
                lambda example: _estimate(sampler, example, test_set.record.sample_rate),
                out,
                metrics=metrics,
                device=f"{placement.name}, {placement.precision}",
                flops=self._flops,
                workers=scorers,
                save_audio=save_audio,
                ranks=ranks,
            )

    def _flops(self) -> float | None:
        return if_counted(separation_flops(self.recipe, self.nfe, COUNTED_SECONDS)) or None


def _estimate(sampler: Sampler, example: Example, rate: int) -> Estimate:
    """Separate at the method's own rate, which another toolkit's model may not share with us."""
    own_rate, length = sampler.method.sample_rate, len(example.mixture)
    heard = Example(
        example.name,
        resample(example.mixture, rate, own_rate),
        resample(example.sources, rate, own_rate),
    )
    started = time.perf_counter()
    sources, nfe = sampler(heard)
    seconds = time.perf_counter() - started
    sources = resample(sources, own_rate, rate)[:, :length]
    sources = np.pad(sources, ((0, 0), (0, length - sources.shape[1])))
    return Estimate(sources, nfe, seconds)
