"""`train` and `run`: one method, from its name to a checkpoint and from there to scores."""

import logging
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from benchmarks.data import Corpus, MixtureSet, open_corpus
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.experiments.evaluate_system import SystemOnSet
from benchmarks.runtime.devices import Placement
from benchmarks.runtime.ranks import is_first
from benchmarks.storage.files import RESULTS, RUNS, PathLike
from benchmarks.storage.runs import Run
from benchmarks.systems import paths
from benchmarks.systems.checkpoints import FILE_NAME, Checkpoint
from benchmarks.systems.recipe import Recipe, describe_differences, resolve
from benchmarks.systems.system import System
from methods.errors import InputError, unknown_name
from methods.registry import get_method
from methods.settings import Overrides

logger = logging.getLogger(__name__)


def train(
    method: str,
    *,
    variant: str | None = None,
    scale: str | None = None,
    data: PathLike | None = None,
    steps: int | None = None,
    seed: int = 0,
    init_from: PathLike | None = None,
    settings: Overrides | None = None,
    subset: str | None = None,
    mixtures: str | None = None,
    channel: int | None = None,
    device: str | None = None,
    out: PathLike | None = None,
) -> Path:
    """Train a method, or go on training it, and return the path of its checkpoint.

    The arguments are the flags of `python -m benchmarks.train`; `settings` is `--set`.
    """
    from benchmarks.training.trainer import fit  # TensorBoard is slow to import

    overrides, parent = with_flags(settings, subset, mixtures, channel, steps), None
    if init_from is None:
        recipe = resolve(method, variant, scale, overrides)
    else:
        parent = _parent(init_from, resolve(method, variant, scale))
        recipe = parent.recipe_of_a_child(variant, scale, overrides)
    corpus = open_corpus(data, recipe.data)
    if out is not None:
        return fit(recipe, corpus, seed, Path(out), parent=parent, device=device)
    folder = paths.training_folder(RUNS, recipe, corpus, seed)
    return fit(recipe, corpus, seed, folder, shared=folder.parent, parent=parent, device=device)


def run(
    method: str,
    *,
    variant: str | None = None,
    nfe: int | None = None,
    checkpoint: PathLike | None = None,
    scale: str | None = None,
    data: PathLike | None = None,
    split: str = "test",
    limit: int | None = None,
    metrics: Sequence[str] | None = None,
    seed: int = 0,
    settings: Overrides | None = None,
    subset: str | None = None,
    mixtures: str | None = None,
    channel: int | None = None,
    device: str | None = None,
    workers: int | None = None,
    save_audio: bool = False,
    force: bool = False,
    out: PathLike | None = None,
) -> Run:
    """Separate the test set with a method and score it.

    The arguments are the flags of `python -m benchmarks.run`; `settings` is `--set`.
    """
    method_type, overrides = get_method(method), with_flags(settings, subset, mixtures, channel)
    if checkpoint is None:
        recipe = resolve(method, variant, scale, overrides)
        corpus = open_corpus(data, recipe.data)
        weights = _default_checkpoint(recipe, corpus) if method_type.trainable else None
    else:
        weights = Checkpoint.open(Path(checkpoint), method, scale)
        _check_is(weights, method=method, variant=variant and str(variant), scale=scale)
        if weights.training:
            recipe = weights.recipe_with(overrides)
            corpus = open_corpus(data, recipe.data)
        else:  # trained elsewhere: it meets the scale's test set, at whatever rate it works
            recipe = weights.recipe
            corpus = open_corpus(data, resolve(method, variant, scale, overrides).data)
    if weights and is_first():
        logger.info("checkpoint: %s", weights.path)

    test_set = set_to_score(corpus, split, limit)
    system = System(recipe, weights, recipe.usual_nfe if nfe is None else nfe, seed)
    under_test = SystemOnSet(
        system, test_set, Placement.for_scoring(device, recipe.train.precision)
    )
    folder = Path(out or under_test.folder(RESULTS, own_checkpoint=checkpoint is not None))
    with closing(ScoringPool(workers)) as scorers:
        return under_test.run(folder, scorers, metrics=metrics, save_audio=save_audio, force=force)


def with_flags(
    settings: Overrides | None,
    subset: str | None,
    mixtures: str | None,
    channel: int | None,
    steps: int | None = None,
) -> Overrides:
    """`settings`, and those that have a flag of their own and were given."""
    flags = {"data.subset": subset, "data.mixtures": mixtures, "data.channel": channel}
    flags["train.steps"] = steps
    return {**(settings or {}), **{name: v for name, v in flags.items() if v is not None}}


def set_to_score(corpus: Corpus, split: str, limit: int | None) -> MixtureSet:
    """The corpus's test or dev set, as `--limit` leaves it."""
    if split not in ("test", "dev"):
        raise unknown_name("split", split, ("test", "dev"))
    whole = corpus.test_set() if split == "test" else corpus.dev_set()
    limited = whole if limit is None else whole.first(limit)
    return limited if split == "test" else limited.for_choosing()


def _parent(named: PathLike, standard: Recipe) -> Checkpoint:
    """The checkpoint of `--init-from`. The word `shipped` names that of the standard recipe."""
    path = Path(named)
    if str(named) == "shipped" and not path.exists():
        path, name = paths.shipped_path(standard), paths.short_name(standard)
        if not path.exists():
            raise InputError(f"no checkpoint of {name} is shipped at the {standard.scale} scale")
    parent = Checkpoint.open(path, standard.method, standard.scale)
    _check_is(parent, method=standard.method)
    return parent


def _check_is(checkpoint: Checkpoint, **asked: str | None) -> None:
    stored = {name: getattr(checkpoint.recipe, name) for name in asked}
    if mismatch := describe_differences(stored, {n: v for n, v in asked.items() if v is not None}):
        raise InputError(f"{checkpoint.path}: its {mismatch}")


def _default_checkpoint(recipe: Recipe, corpus: Corpus) -> Checkpoint:
    if found := paths.find_checkpoint(RUNS, recipe, corpus):
        return found
    study = paths.training_folder(RUNS, recipe, corpus).parent
    others = sorted(study.glob(f"{recipe.method}*/{FILE_NAME}"))
    hint = f" Trained with other settings: {', '.join(map(str, others))}" if others else ""
    name = paths.short_name(recipe)
    raise InputError(
        f"no checkpoint of {name} has these settings at the {recipe.scale} scale. Run `train` "
        f"with the same flags, or name one with --checkpoint.{hint}"
    )
