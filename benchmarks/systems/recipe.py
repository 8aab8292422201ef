"""From a method, a variant, a scale and the user's overrides to one complete recipe.

Later layers win: the paper's defaults, the scale, the method's own scale, the variant, the user.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError
from pydantic_core import to_jsonable_python

from benchmarks.data.settings import DataSettings
from benchmarks.storage.records import first_problem
from benchmarks.systems.scales import DEFAULT_SCALE, SCALES, bases_of
from benchmarks.systems.settings import TrainSettings
from methods.errors import InputError, unknown_name
from methods.registry import check_name, get_method
from methods.settings import MethodSettings, Overrides, Settings

if TYPE_CHECKING:
    from methods.base import Method

# These choose the data. The digests of a test set and of a training's corpus tell their effect.
_CHOICE_OF_DATA = (
    *("test_seconds", "test_mixtures", "dev_mixtures"),
    *("librimix_mode", "librimix_rate", "default_corpus", "subset", "mixtures", "channel"),
    *DataSettings.conditions,
)
_LOCATIONS = ("librispeech_root", "noise")

MAX_BATCH_SAMPLES = 2**31


@dataclass(frozen=True)
class Recipe:
    """Every setting of one method, variant and scale."""

    method: str
    variant: str | None
    scale: str
    model: MethodSettings
    data: DataSettings
    train: TrainSettings

    def __post_init__(self) -> None:
        data, size = self.data, self.train.batch_size
        most = int(MAX_BATCH_SAMPLES / (data.train_seconds * data.sample_rate * data.num_sources))
        if size > most:
            raise InputError(
                f"train.batch_size is {size:,}, and the limit is {most:,} for examples of "
                f"{data.train_seconds:g} s"
            )

    def __hash__(self) -> int:
        """Settings may hold dictionaries, so they count toward equality alone."""
        return hash((self.method, self.variant, self.scale))

    def build(self, stored_weights: int | None = None) -> "Method[Any]":
        """A new, untrained instance of the method, unless it is too large.

        Args:
            stored_weights: The size of the checkpoint that it must fit, if any.
        """
        from benchmarks.systems.networks import build_within_limits  # imports torch

        method = get_method(self.method)
        build = partial(method, self.model, self.data.sample_rate, self.data.num_sources)
        return build_within_limits(build, stored_weights) if method.trainable else build()

    @property
    def sections(self) -> dict[str, Settings]:
        return {"model": self.model, "data": self.data, "train": self.train}

    @property
    def usual_nfe(self) -> int:
        """The network evaluations to ask for when the user names none."""
        return get_method(self.method).usual_nfe(self.model)

    def check_scale(self) -> str:
        """Refuse to train a method that has a network for other scales, and none for this one.

        Its default settings are its network at `paper`. Where a plugin wrote its own `scales`, it
        may mean the defaults by a gap, so the result is then a warning; else it is empty.
        """
        method, names = get_method(self.method), [*bases_of(self.scale), self.scale]
        keys = {*names, *(f"{name}/{self.variant}" for name in names)}
        owners = [each for each in method.__mro__ if "scales" in vars(each)]
        scaled = {n for each in owners for own in vars(each)["scales"].values() for n in own}
        has_sizes = any(name.startswith("model.") for name in scaled)
        if not has_sizes or keys & {"paper", *method.scales}:
            return ""
        gap = f"{self.method} has no entry for the {self.scale} scale in its `scales`"
        if owners[0].__module__.startswith("methods."):
            raise InputError(f"{gap}; add one, give the scale a base, or take another scale")
        return f"{gap}, so it gets its default, full-size network"

    def for_warm_start(self) -> "Recipe":
        """The recipe of the first training stage."""
        if (variant := self.train.warm_start_variant) is None:
            return replace(self, model=self.model.for_warm_start(), data=self.data.for_warm_start())
        theirs = resolve(self.method, variant, self.scale).flat()
        varied = [n for each in get_method(self.method).variants.values() for n in each.overrides]
        undone = "warm_start_fraction", "warm_start_variant", "second_stage_rate_factor"
        varied += [f"train.{name}" for name in undone]
        return self.overridden({name: theirs[name] for name in varied})

    def for_decay(self) -> "Recipe":
        """The recipe of the constant schedule's last stage, with as much audio in each step."""
        factor = self.train.decay_crop_factor
        seconds, size = self.data.train_seconds * factor, max(1, self.train.batch_size // factor)
        longer = {"data.train_seconds": seconds, "train.batch_size": size}
        return self.overridden(longer | {"train.decay_crop_factor": 1})

    def flat(self) -> dict[str, Any]:
        """The settings by dotted name, as JSON values. Where the corpus lies is left out."""
        return {
            f"{section}.{name}": value
            for section, settings in self.sections.items()
            for name, value in settings.model_dump(mode="json").items()
            if section != "data" or name not in _LOCATIONS
        }

    def training_settings(self) -> dict[str, Any]:
        """The settings that decide the weights: a checkpoint is stale if one of them differs."""
        ignored = {
            *(f"model.{name}" for name in self.model.inference_only),
            *(f"train.{name}" for name in self.train.execution_only),
            *(f"data.{name}" for name in _CHOICE_OF_DATA),
        }
        return {name: value for name, value in self.flat().items() if name not in ignored}

    def system_settings(self) -> dict[str, Any]:
        """The settings that decide a separator's output."""
        model = {name: value for name, value in self.flat().items() if name.startswith("model.")}
        if not get_method(self.method).trainable:
            return model
        return self.training_settings() | model

    def changed_settings(self) -> dict[str, Any]:
        """The system settings that differ from those of the method, variant and scale."""
        standard = resolve(self.method, self.variant, self.scale).system_settings()
        return differences(self.system_settings(), standard)

    def changed_in_training(self) -> dict[str, Any]:
        """Those of the changed settings that decide the weights."""
        deciding = self.training_settings()
        return {name: v for name, v in self.changed_settings().items() if name in deciding}

    def defaults(self) -> dict[str, Any]:
        """What each setting is where nothing sets it, and so in a file from before it existed."""
        return {
            f"{section}.{name}": to_jsonable_python(field.get_default(call_default_factory=True))
            for section, settings in self.sections.items()
            for name, field in type(settings).model_fields.items()
            if not field.is_required()
        }

    def overridden(self, overrides: Overrides) -> "Recipe":
        """A copy with some settings changed."""
        current = self.flat() | {f"data.{name}": getattr(self.data, name) for name in _LOCATIONS}
        return replace(self, **_sections(type(self.model), {**current, **overrides}))


def resolve(
    method: str,
    variant: str | None = None,
    scale: str | None = None,
    overrides: Overrides | None = None,
) -> Recipe:
    """The recipe that a method's variant has at a scale, with the user's overrides."""
    method_type = get_method(method)
    _check_names(method, method_type)
    scale = scale or DEFAULT_SCALE
    variant = method_type.default_variant if variant is None else str(variant)
    if variant is not None and variant not in method_type.variants:
        raise unknown_name(f"{method} variant", variant, method_type.variants)
    settings = {
        **_scale_settings(scale, method_type.scales, variant),
        **({} if variant is None else method_type.variants[variant].overrides),
        **(overrides or {}),
    }
    return Recipe(method, variant, scale, **_sections(method_type.settings_type, settings))


def resolve_data(scale: str | None, overrides: Overrides | None = None) -> DataSettings:
    """The data settings of a scale, for commands that involve no method."""
    settings = {**_scale_settings(scale or DEFAULT_SCALE, {}, None), **(overrides or {})}
    return _sections(MethodSettings, settings)["data"]


def differences(settings: Mapping[str, Any], other: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of `settings` that `other` lacks or gives another value."""
    return {name: v for name, v in settings.items() if name not in other or other[name] != v}


def describe_differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
    """Such as "train.steps is 10, not 20"; empty if `stored` has all that is `wanted`."""
    return "; ".join(
        f"{name} is {stored.get(name)!r}, not {value!r}"
        for name, value in differences(wanted, stored).items()
    )


def _check_names(name: str, method: "type[Method[Any]]") -> None:
    """Refuse a name in a method's class attributes that would be ignored, or leave its folder."""
    check_name("method", name)
    for variant in method.variants:
        check_name("variant", variant)
    for scale, slash, variant in (key.partition("/") for key in method.scales):
        if scale not in SCALES:
            raise unknown_name(f"scale (in the scales of {name})", scale, SCALES)
        if slash and variant not in method.variants:
            raise unknown_name(f"variant (in the scales of {name})", variant, method.variants)
    fields = method.settings_type.model_fields
    if unknown := set(method.settings_type.inference_only) - fields.keys():
        raise unknown_name(f"setting (in the inference_only of {name})", min(unknown), fields)


def _scale_settings(scale: str, own: Mapping[str, Overrides], variant: str | None) -> Overrides:
    if scale not in SCALES:
        raise unknown_name("scale", scale, SCALES)
    settings: dict[str, Any] = {}
    for name in [*bases_of(scale), scale]:
        settings |= {**SCALES[name].settings, **own.get(name, {})}
        settings |= own.get(f"{name}/{variant}", {})
    return settings


def _sections(model_type: type[MethodSettings], settings: Overrides) -> dict[str, Any]:
    types: dict[str, type[Settings]] = {
        "model": model_type,
        "data": DataSettings,
        "train": TrainSettings,
    }
    known = [f"{section}.{name}" for section, kind in types.items() for name in kind.model_fields]
    if unknown := [name for name in settings if name not in known]:
        raise unknown_name("setting", unknown[0], known)
    return {section: _validate(section, kind, settings) for section, kind in types.items()}


def _validate(section: str, kind: type[Settings], settings: Overrides) -> Settings:
    prefix = f"{section}."
    values = {n.removeprefix(prefix): v for n, v in settings.items() if n.startswith(prefix)}
    texts = [n for n, field in kind.model_fields.items() if field.annotation in (str, str | None)]
    values |= {n: str(values[n]) for n in texts if type(values.get(n)) is int}  # such as variant 3
    try:
        # As JSON, so that strict validation takes a list for a tuple, yet not true for 1.
        return kind.model_validate_json(json.dumps(values, default=str), strict=True)
    except ValidationError as error:
        problem = first_problem(error)
        if not problem["loc"]:
            raise InputError(f"{section} settings: {problem['msg']}") from None
        name = str(problem["loc"][0])
        raise InputError(f"{section}.{name} = {values.get(name)!r}: {problem['msg']}") from None
