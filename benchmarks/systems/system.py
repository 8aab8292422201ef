"""A system under test (a recipe with its weights, NFE and seed), and running it on mixtures."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from benchmarks.audio import resample
from benchmarks.data import Example, MixtureSet
from benchmarks.runtime.devices import DeviceAndPrecision, out_of_memory
from benchmarks.storage.code_digests import method_code
from benchmarks.storage.files import file_digest
from benchmarks.storage.records import SystemRecord
from benchmarks.systems.checkpoints import Checkpoint
from benchmarks.systems.estimates import Estimate, adds_up, match_scale
from benchmarks.systems.paths import is_shipped_for
from benchmarks.systems.recipe import Recipe, differences
from methods.base import Method, Oracle
from methods.errors import InputError
from methods.randomness import Randomness, derive_seed
from methods.registry import get_method, is_built_in

MAX_NFE = 10_000


@dataclass(frozen=True)
class System:
    """All that decides the estimates. `checkpoint` is None for a method with no weights."""

    recipe: Recipe
    checkpoint: Checkpoint | None
    nfe: int
    seed: int = 0

    def __post_init__(self) -> None:
        _check_limit(self.nfe)

    @cached_property
    def method(self) -> Method[Any]:
        """The method with its weights, on the CPU until it is evaluated."""
        with seeded(0):
            return (
                self.checkpoint.load(self.recipe) if self.checkpoint else self.recipe.build().eval()
            )

    @cached_property
    def record(self) -> SystemRecord:
        """The system as `run.json` describes it."""
        code = method_code(self.recipe.method).separation  # before any of that code runs
        recipe, checkpoint, method = self.recipe, self.checkpoint, self.method
        is_oracle = isinstance(method, Oracle)
        training = checkpoint.training if checkpoint else None
        settings, changed = recipe.system_settings(), recipe.changed_settings()
        if checkpoint:
            changed = differences(changed, checkpoint.implied)
        if checkpoint and is_shipped_for(checkpoint, recipe):  # it stands for its scale
            settings |= checkpoint.recipe.training_settings()
            changed = differences(changed, recipe.changed_in_training())
        if training is None:  # the `train.*` settings describe nothing that happened
            settings = {name: v for name, v in settings.items() if not name.startswith("train.")}
        departures = recipe.model.departures()
        if checkpoint and training:
            departures += checkpoint.recipe.train.departures()
        if checkpoint and checkpoint.trained_as:
            departures.append(f"its weights were trained as {checkpoint.trained_as}")
        return SystemRecord(
            method=recipe.method,
            label=", ".join([method.label or recipe.method, *recipe.model.qualifiers()]),
            kind="trained" if checkpoint else "oracle" if is_oracle else "untrained",
            variant=recipe.variant,
            scale=recipe.scale,
            requested_nfe=self.nfe,
            seed=self.seed,
            settings=settings,
            changed_settings={name: changed[name] for name in changed if name in settings},
            departures=departures,
            parameters=sum(parameter.numel() for parameter in method.parameters()),
            checkpoint_digest=file_digest(checkpoint.path) if checkpoint else None,
            code=code,
            training=training,
            rescaled=method.free_level,
        )


def check_nfe(recipe: Recipe, nfe: int) -> None:
    """Refuse a count that the method would refuse once it is trained.

    An untrained one separates, up to the first call of its network.
    """
    _check_limit(nfe)
    if not get_method(recipe.method).trainable:
        return

    method_code(recipe.method)  # before any of that code runs

    def stop(*_: object) -> None:
        raise StopIteration

    # A user's method might keep meta tensors in a cache of its own.
    with seeded(0), torch.device("meta" if is_built_in(recipe.method) else "cpu") as device:
        method = recipe.build().eval()
        try:
            method.network.register_forward_pre_hook(stop)
            mixture = torch.randn(1, round(recipe.data.train_seconds * recipe.data.sample_rate))
            method.separate(mixture, nfe, Randomness([0], device))
        except InputError:
            raise
        except Exception:  # it has come that far, or has a fault that the real call will show
            return


def validation_nfe(recipe: Recipe) -> int:
    """`train.validation_nfe`, or the next best if the sampler rules it out, as Heun's does 1."""
    asked = recipe.train.validation_nfe
    for nfe in (asked, 2 * asked) if asked else ():
        with suppress(InputError):
            check_nfe(recipe, nfe)
            return nfe
    return recipe.usual_nfe


def _check_limit(nfe: int) -> None:
    if nfe > MAX_NFE:
        raise InputError(f"nfe is {nfe:,}, and the limit is {MAX_NFE:,}")


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Fix what a plugin draws from torch's global generator, and leave the caller's as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


@dataclass(frozen=True)
class LoadedMethod:
    """A method in evaluation mode on its device, with the choices that fix its output."""

    method: Method[Any]
    hardware: DeviceAndPrecision
    nfe: int
    seed: int

    def __call__(self, example: Example) -> tuple[np.ndarray, int]:
        """The estimates `(K, L)`, and the network evaluations that they took."""
        estimates, nfe = self.separate([example])
        return estimates[0], nfe

    @torch.no_grad()
    def separate(self, examples: Sequence[Example]) -> tuple[np.ndarray, int]:
        """The estimates `(B, K, L)` of examples of one length, and the network evaluations.

        The noise depends on the seed and an example's name alone. Only an oracle is shown the
        references.
        """
        device = self.hardware.device
        mixture = torch.tensor(np.stack([each.mixture for each in examples]), device=device)
        seeds = [derive_seed(self.seed, "separate", each.name) for each in examples]
        seconds = mixture.shape[-1] / self.method.sample_rate
        calls: list[None] = []
        network = getattr(self.method, "network", torch.nn.Identity())
        with (
            network.register_forward_hook(lambda *_: calls.append(None)),
            out_of_memory(f"separating {seconds:.3g} s", "use shorter mixtures, or --device cpu"),
            self.hardware.autocast(),
            seeded(derive_seed(seeds[0], "global")),
        ):
            if isinstance(self.method, Oracle):
                references = torch.tensor(np.stack([e.sources for e in examples]), device=device)
                estimates = self.method.separate_knowing(mixture, references)
            else:
                estimates = self.method.separate(mixture, self.nfe, Randomness(seeds, device))

        expected = (len(examples), self.method.num_sources, mixture.shape[-1])
        if estimates.shape != expected:
            name, shape = type(self.method).__name__, tuple(estimates.shape)
            raise InputError(f"{name}.separate returned the shape {shape}, not {expected}")
        return estimates.float().cpu().numpy(), len(calls)


class SetSeparator:
    """Separates the mixtures of a set at the method's own sample rate, and resamples them back.

    Very short ones go through the network together, which is many times faster. The batches are
    fixed stretches of the set, so no estimate depends on which others were asked for.

    Args:
        rescale: Whether to scale the estimates to their mixture.
    """

    BATCH, SHORT_SAMPLES = 32, 2000

    def __init__(self, loaded: LoadedMethod, mixtures: MixtureSet, rescale: bool = False) -> None:
        self._loaded, self._mixtures, self._rescale = loaded, mixtures, rescale
        self._places = {name: index for index, name in enumerate(mixtures.names)}
        self._ready: dict[str, Estimate] = {}

    def __call__(self, example: Example) -> Estimate:
        if example.name not in self._ready:
            self._ready = dict(self._separate(self._batch_of(example)))
        return self._ready[example.name]

    def _batch_of(self, example: Example) -> list[Example]:
        if (length := len(example.mixture)) > self.SHORT_SAMPLES:
            return [example]
        first = self._places[example.name] // self.BATCH * self.BATCH
        stretch = range(len(self._mixtures))[first : first + self.BATCH]
        return [each for i in stretch if len((each := self._mixtures[i]).mixture) == length]

    def _separate(self, batch: list[Example]) -> Iterator[tuple[str, Estimate]]:
        rate, own = self._mixtures.record.sample_rate, self._loaded.method.sample_rate
        inputs = [
            Example(each.name, resample(each.mixture, rate, own), resample(each.sources, rate, own))
            for each in batch
        ]
        started = time.perf_counter()
        outputs, nfe = self._loaded.separate(inputs)
        seconds, length = (time.perf_counter() - started) / len(batch), len(batch[0].mixture)
        for example, sources in zip(inputs, outputs, strict=True):
            if self._rescale:
                sources = match_scale(sources, example.mixture)
            consistent = adds_up(sources, example.mixture)
            sources = resample(sources, own, rate)[:, :length]
            sources = np.pad(sources, ((0, 0), (0, length - sources.shape[1])))
            yield example.name, Estimate(sources, nfe, seconds, consistent=consistent)
