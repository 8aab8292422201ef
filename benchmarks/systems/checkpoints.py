"""`model.safetensors`: trained weights, with the settings that rebuild their network."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from pydantic import ValidationError
from torch import Tensor

from benchmarks.data import MixtureSet, TrainingStream
from benchmarks.data.recordings import Recording
from benchmarks.data.settings import DataSettings
from benchmarks.storage.code_digests import code_change, method_code
from benchmarks.storage.files import ASSETS, file_digest
from benchmarks.storage.records import TrainingRecord
from benchmarks.storage.tensor_files import ForeignFileError, TensorFormat, check_values
from benchmarks.systems.networks import Misfit
from benchmarks.systems.recipe import Recipe, describe_differences, differences, resolve
from methods.base import Method
from methods.errors import InputError
from methods.registry import ancestry, get_method
from methods.settings import Overrides

FILE_NAME = "model.safetensors"
SHIPPED = ASSETS / "checkpoints"
STATE_FILE = "state.safetensors"
STATE_FORMAT = TensorFormat("training state", version=2)

_FORMAT = TensorFormat("checkpoint", version=1)
_OF_THE_MACHINE = "data_workers", "micro_batch_size", "compile", "checkpoint_seconds"
_NO_CORPUS = {
    f"data.{name}": DataSettings.model_fields[name].default
    for name in ("subset", "mixtures", "channel", *DataSettings.conditions)
}
"""Clears the settings that belong to the corpus on which a checkpoint was trained."""


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint whose settings have been read.

    Attributes:
        training: How it was trained; None for another toolkit's file.
        foreign_weights: The weights of such a file. Ours are read only by `load`.
        trained_as: The method that made it, if that is a class above the recipe's.
        implied: The values of the settings that did not exist when it was written.
        header: All that the file states, if it is ours.
    """

    path: Path
    recipe: Recipe
    training: TrainingRecord | None
    foreign_weights: Mapping[str, Tensor] | None = None
    trained_as: str | None = None
    implied: Overrides = field(default_factory=dict)
    header: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def open(
        cls,
        path: Path,
        method: str | None = None,
        scale: str | None = None,
        overrides: Overrides | None = None,
    ) -> "Checkpoint":
        """Open a checkpoint, or the one in a training's folder.

        Args:
            method: The method to ask, if the file is not one of ours.
            scale: The scale that supplies what such a file leaves unsaid.
            overrides: The user's settings, for those that the method cannot take from a scale.
        """
        if method and not (path.is_file() or (path / FILE_NAME).exists()):
            path = get_method(method).find_foreign_checkpoint(path) or path
        path = path / FILE_NAME if path.is_dir() else path
        try:
            header = _FORMAT.header(path)
        except ForeignFileError:
            if method is not None:
                with suppress(NotImplementedError):
                    settings, weights = get_method(method).read_foreign_checkpoint(path)
                    with _naming(path):
                        recipe = resolve(method, None, scale, _completed(settings, overrides or {}))
                        return cls(path, recipe, None, weights)
            raise
        try:
            with _naming(path):
                # A setting that it lacks did not exist then, whatever its scale makes it today.
                today = resolve(header["method"], header["variant"], header["scale"])
                implied = {n: v for n, v in today.defaults().items() if n not in header["settings"]}
                recipe = today.overridden(implied | header["settings"])
            training = TrainingRecord.model_validate(header["training"])
        except (KeyError, TypeError, ValidationError):
            raise InputError(f"{path}: the checkpoint's header is damaged") from None
        return cls(path, recipe, training, implied=implied, header=header)

    @property
    def speakers(self) -> frozenset[str]:
        """Those whom it is known to have been trained on."""
        if self.training is None:
            return frozenset()
        # The shipped `cpu` checkpoints do not list theirs, and must keep their digests.
        listed = json.loads((SHIPPED / "speakers.json").read_bytes())
        return frozenset(self.header.get("speakers") or listed.get(self.training.corpus_digest, ()))

    def speakers_in(self, test_set: MixtureSet) -> set[str]:
        """Those of its speakers who are in a set, as their names or their recordings show."""
        found = {name for names in test_set.speakers.values() for name in names}
        marks = set(self.header.get("recordings", ()))
        renamed = {n for n in found if marks and marks & _marks(test_set.files_of.get(n, ()))}
        return (found & self.speakers) | renamed

    @property
    def code_change(self) -> str:
        """Why its method may not be the one that trained it; empty if it is."""
        now = method_code(self.trained_as or self.recipe.method).training
        return code_change(self.training.code, now) if self.training else ""

    def for_method(self, method: str) -> "Checkpoint":
        """These weights for `method`, which is their own or a subclass of it."""
        own = self.recipe
        if own.method == method:
            return self
        if own.method not in ancestry(method):
            raise InputError(f"{self.path}: its method is {own.method!r}, not {method!r}")
        with _naming(self.path):
            kept = resolve(method, own.variant, own.scale, own.training_settings())
        return replace(self, recipe=kept, trained_as=own.method)

    def to_score(
        self, variant: str | None, scale: str | None, overrides: Overrides
    ) -> tuple[Recipe, DataSettings]:
        """Its recipe, and how its test set is made. Only a sampler, say, may be changed.

        One that was trained elsewhere meets the scale's test set, at whatever rate it works.
        """
        own = self.recipe
        asked = {n: str(v) for n, v in [("variant", variant), ("scale", scale)] if v is not None}
        if mismatch := describe_differences({"variant": own.variant, "scale": own.scale}, asked):
            raise InputError(f"{self.path}: its {mismatch}")
        if self.training is None:
            return own, resolve(own.method, variant, scale, overrides).data
        recipe = own.overridden({**_NO_CORPUS, **overrides})
        if mismatch := describe_differences(own.training_settings(), recipe.training_settings()):
            raise InputError(f"{self.path} was trained with other settings: {mismatch}")
        return recipe, recipe.data

    def recipe_of_a_child(
        self, variant: str | None, scale: str | None, overrides: Overrides
    ) -> Recipe:
        """The recipe of a training that starts from these weights, and so needs no warm start.

        It is the checkpoint's own, unless another variant or scale is named. Unless it asks for
        a warm start it is a fine-tuning, which lowers some settings. `overrides` win over all.
        """
        own = self.recipe
        variant, scale = own.variant if variant is None else str(variant), scale or own.scale
        usual = resolve(own.method, variant, scale)
        machine = {f"train.{name}": getattr(usual.train, name) for name in _OF_THE_MACHINE}
        own = own.overridden(machine) if (variant, scale) == (own.variant, own.scale) else usual
        shares = {f"{n}_share": 1.0 for n in ("data.noise", "data.reverb") if n not in overrides}
        child = {"train.warm_start_fraction": 0.0, **_NO_CORPUS, **shares, **overrides}
        child["train.parent"] = file_digest(self.path)[:16]
        plain = own.overridden({**child, "train.fine_tune": False})
        child.setdefault("train.fine_tune", not plain.train.warm_start_steps)
        most = {
            "train.learning_rate": usual.train.learning_rate / 2,
            "train.ema_decay": 0.99,  # so that a short training's average leaves its start
            "train.decay_fraction": 0.5,
            "train.validate_every": math.ceil(plain.train.steps / 5),
            "data.speed_change": 0.0,  # stored mixtures can take neither of these two
            "data.speaker_balance": 0.0,
            "data.remixes": 1,  # among a few speakers, many remixes would pair one with themselves
        }
        lowered = {name: limit for name, limit in most.items() if limit < own.flat()[name]}
        return own.overridden(lowered | child) if child["train.fine_tune"] else plain

    def load(self, recipe: Recipe | None = None) -> Method[Any]:
        """The method with its weights, on the CPU and ready to separate."""
        if (weights := self.foreign_weights) is None:
            weights = _FORMAT.tensors(self.path)
        else:
            check_values(self.path, weights)
        with _naming(self.path):
            try:
                return self._filled(recipe or self.recipe, weights)
            except Misfit as misfit:
                cause = self._at_fault(recipe or self.recipe, weights) or misfit
                raise InputError(f"the weights do not fit the settings: {cause}") from None

    def _filled(self, recipe: Recipe, weights: Mapping[str, Tensor]) -> Method[Any]:
        weights = get_method(recipe.method).adapted(weights, self.recipe.model, recipe.model)
        method = recipe.build(sum(each.numel() for each in weights.values()))
        try:
            method.load_state_dict(weights)
        except RuntimeError as error:
            raise Misfit(str(error).splitlines()[:2][-1].strip()[:200]) from None
        return method.eval()

    def _at_fault(self, recipe: Recipe, weights: Mapping[str, Tensor]) -> str:
        """The settings of `recipe` that make another network, each of them alone if that does."""

        def misfits(change: Overrides) -> bool:
            try:
                self._filled(self.recipe.overridden(change), weights)
            except InputError as error:
                return isinstance(error, Misfit)
            return False

        if misfits({}):
            return self.code_change
        stored = self.recipe.flat()
        shaping = {name: v for name, v in recipe.flat().items() if not name.startswith("train.")}
        changed = differences(shaping, stored)
        alone = {name: value for name, value in changed.items() if misfits({name: value})}
        return f"their {describe_differences(stored, alone or changed)}"


def save_checkpoint(
    path: Path,
    recipe: Recipe,
    weights: Mapping[str, Tensor],
    training: TrainingRecord,
    stream: TrainingStream | None = None,
    parent: Checkpoint | None = None,
) -> None:
    """Write weights, at the recipe's `train.stored_dtype`, with their settings and speakers."""
    speakers, recordings = set(stream.speakers if stream else ()), set[str]()
    if stream and not all(name.startswith("librivox:") for name in speakers):
        recordings = _marks(stream.files())  # a folder's name does not tell a speaker again
    if parent:
        speakers |= parent.speakers
        recordings.update(parent.header.get("recordings", ()))
    header = {
        "method": recipe.method,
        "variant": recipe.variant,
        "scale": recipe.scale,
        "settings": recipe.flat(),
        "training": training.model_dump(mode="json"),
        "speakers": sorted(speakers),
        "recordings": sorted(recordings),
    }
    dtype = getattr(torch, recipe.train.stored_dtype)
    _FORMAT.save(path, header, {name: _narrow(tensor, dtype) for name, tensor in weights.items()})


def _marks(files: Iterable[Recording]) -> set[str]:
    return {file_digest(path)[:10] for path in {file.path for file in files}}


def _completed(stated: Overrides, overrides: Overrides) -> Overrides:
    """Another toolkit's settings, with the user's in place of each None."""
    if name := next((n for n, value in stated.items() if value is None and n not in overrides), ""):
        raise InputError(f"it does not state {name}; give `run` --set {name}=VALUE")
    return {name: overrides[name] if value is None else value for name, value in stated.items()}


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Blame a fault in the settings on the file that they came from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _narrow(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor` as `dtype`, unless it holds no floats or would overflow."""
    if not tensor.is_floating_point():
        return tensor
    narrowed = tensor.to(dtype)
    return narrowed if narrowed.isfinite().all() else tensor
