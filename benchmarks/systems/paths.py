"""What identifies a training, what trainings and runs are called, and where checkpoints lie."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.data import Corpus, TrainingStream
from benchmarks.storage.files import PathLike, digest_of
from benchmarks.storage.records import SystemRecord
from benchmarks.systems.checkpoints import FILE_NAME, SHIPPED, STATE_FILE, STATE_FORMAT, Checkpoint
from benchmarks.systems.recipe import Recipe, differences, resolve
from benchmarks.systems.scales import DEFAULT_SCALE
from methods.errors import InputError
from methods.registry import ancestry
from methods.settings import Overrides

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainingKey:
    """The method and its code, the seed, the data and the settings.

    Attributes:
        defaults: What a file stands for where it predates an entry.
    """

    entries: dict[str, Any]
    defaults: dict[str, Any]

    @classmethod
    def of(
        cls, recipe: Recipe, seed: int, stream: TrainingStream | None, code: str | None = None
    ) -> "TrainingKey":
        audio = {"contents": stream and stream.contents, "audio": stream and stream.audio}
        entries = {"method": recipe.method, "seed": seed, "corpus": stream and stream.digest}
        entries |= audio | recipe.training_settings() | ({"code": code} if code else {})
        return cls(entries, audio | recipe.defaults())

    def changed(self, without: tuple[str, ...], added: dict[str, Any]) -> "TrainingKey":
        """The key of an earlier stage."""
        kept = {name: value for name, value in self.entries.items() if name not in without}
        return replace(self, entries=kept | added)

    def differences(self, path: Path) -> dict[str, Any]:
        """The values that a checkpoint or a state has in place of these."""
        stored = self.defaults | _stored(path)
        return {n: stored.get(n) for n, value in self.entries.items() if stored.get(n) != value}


def training_in(folder: Path) -> Path | None:
    """Its checkpoint, or else the state of an unfinished training."""
    return next(filter(Path.exists, [folder / FILE_NAME, folder / STATE_FILE]), None)


def is_trained_on(place: Path, corpus: Corpus) -> bool:
    """Whether a checkpoint, or the training in a folder, is on `corpus`. True if there is none."""
    if not (path := place if place.is_file() else training_in(place)):
        return True
    stored, data = _stored(path), corpus.training_data
    return (
        data is not None
        and stored.get("corpus") == data.digest
        and stored.get("contents") in (None, data.contents)
        and ("audio" not in stored or stored["audio"] == data.audio)
    )


def lacks_fine_tuning(folder: Path) -> bool:
    """Whether it holds a training, or the early stages of one, without `train.fine_tune`."""
    files = [own] if (own := training_in(folder)) else folder.glob(f"[cw]*-*/{STATE_FILE}")
    return {_stored(file).get("train.fine_tune", False) for file in files} == {False}


def _stored(path: Path) -> dict[str, Any]:
    if path.name == STATE_FILE:
        if not isinstance(entries := STATE_FORMAT.header(path).get("identity"), dict):
            raise InputError(f"{path}: its header is damaged; move it")
        return entries
    checkpoint = Checkpoint.open(path)
    entries = {"method": checkpoint.recipe.method, **checkpoint.recipe.training_settings()}
    if training := checkpoint.training:
        entries |= {"seed": training.seed, "code": training.code, "corpus": training.corpus_digest}
        audio = {"contents": training.corpus_contents, "audio": training.corpus_audio}
        entries |= {name: digest for name, digest in audio.items() if digest}
    return entries


def short_name(subject: Recipe | SystemRecord) -> str:
    """The method and its variant, such as `floss-3`."""
    return joined(subject.method, subject.variant)


def training_name(recipe: Recipe, seed: int) -> str:
    """Such as `floss-3`. Other settings or seeds get other names."""
    changed = recipe.changed_in_training()
    return joined(short_name(recipe), seed and f"seed{seed}", changed and digest_of(changed)[:8])


def run_name(
    system: Recipe | SystemRecord,
    nfe: int | None,
    seed: int | None,
    training_seed: int,
    changed: Overrides,
    named_checkpoint: str | None = None,
) -> str:
    """Such as `floss-3-nfe5`: the name of a run's folder, and of the job that fills it.

    The `changed` settings, and the digest of a checkpoint that the user named, add a digest.
    """
    distinction = [changed, named_checkpoint or False]
    return joined(
        short_name(system),
        training_seed and f"training{training_seed}",
        nfe and f"nfe{nfe}",
        seed and f"seed{seed}",
        any(distinction) and digest_of(distinction)[:8],
    )


def training_folder(runs: Path, recipe: Recipe, corpus: Corpus, seed: int = 0) -> Path:
    """Such as `runs/librispeech-cpu/floss-3`, unless a corpus of the same name has that."""
    name = training_name(recipe, seed)
    plain = runs / f"{corpus.name}-{recipe.scale}" / name
    others = runs.glob(f"{corpus.name}-{'?' * 6}-{recipe.scale}/{name}")
    if not (plain.exists() or any(others)) or (data := corpus.training_data) is None:
        return plain
    by_sample, by_audio = (
        runs / joined(corpus.name, digest_of([data.digest, key])[:6], recipe.scale) / name
        for key in (data.contents, data.audio)
    )
    own = by_audio if by_audio.exists() or not is_trained_on(by_sample, corpus) else by_sample
    if own.exists():
        return own
    if is_trained_on(plain, corpus):
        return plain
    logger.info("%s holds a training on another corpus of that name; this one's is %s", plain, own)
    return own


def find_checkpoint(
    runs: Path, recipe: Recipe, corpus: Corpus, seed: int = 0, *, shipped: bool = True
) -> Checkpoint | None:
    """A checkpoint with just this recipe: one trained on this corpus, or else a shipped one.

    A shipped one has its training's name, such as `duo/floss-8-DIGEST.safetensors`. One with no
    digest stands for its scale's own recipe, also if it was trained in several rounds, and so has
    the steps and the parent of the last.

    Args:
        shipped: Whether weights from other data will do. Those from the corpus without its noise,
            rooms and turns then come before the shipped ones.
    """
    corpora = dict.fromkeys([corpus, corpus.without_conditions()] if shipped else [corpus])
    paths = [path for each in corpora if (path := _own_checkpoint(runs, recipe, each, seed))]
    if shipped and not seed:
        plain = shipped_path(recipe)
        paths += filter(Path.exists, [plain.with_stem(training_name(recipe, 0)), plain])
    for path in paths:
        checkpoint = Checkpoint.open(path)
        if not differences(checkpoint.recipe.training_settings(), recipe.training_settings()):
            return checkpoint
        if is_shipped_for(checkpoint, recipe) and not recipe.changed_in_training():
            return checkpoint
    return None


def is_shipped_for(checkpoint: Checkpoint, recipe: Recipe) -> bool:
    """Whether it is the package's own for the recipe's method, variant and scale."""
    return checkpoint.path.resolve() == shipped_path(recipe).resolve()


def shipped_path(recipe: Recipe) -> Path:
    """Where the package keeps the checkpoint of a method, variant and scale, if it has one."""
    folder = SHIPPED if recipe.scale == DEFAULT_SCALE else SHIPPED / recipe.scale
    return folder / f"{short_name(recipe)}.safetensors"


def named_checkpoint(
    named: PathLike,
    method: str,
    variant: str | None,
    scale: str | None,
    overrides: Overrides | None = None,
) -> Checkpoint:
    """The checkpoint that a user names for a method: its own, or that of a class above it.

    The word `shipped` stands for the nearest of those that the package has.
    """
    path = Path(named)
    if str(named) == "shipped" and not path.exists():
        standard = resolve(method, variant, scale)
        found = (shipped_path(replace(standard, method=name)) for name in ancestry(method))
        if not (path := next(filter(Path.exists, found), path)).exists():
            name = short_name(standard)
            raise InputError(f"no checkpoint of {name} is shipped at the {standard.scale} scale")
        has_better = not scale and (SHIPPED / "wild" / path.name).exists()
        hint = "; with --scale wild, it is the weights that `separate` uses" if has_better else ""
        logger.info("`shipped` is %s at the %s scale%s", path.stem, standard.scale, hint)
    return Checkpoint.open(path, method, scale, overrides).for_method(method)


def _own_checkpoint(runs: Path, recipe: Recipe, corpus: Corpus, seed: int) -> Path | None:
    folder = training_folder(runs, recipe, corpus, seed)
    if (folder / FILE_NAME).exists() and is_trained_on(folder, corpus):
        return folder / FILE_NAME
    if (namesake := runs / f"{corpus.name}-{recipe.scale}" / folder.name / FILE_NAME).exists():
        logger.warning(
            "%s is not used: it was not trained on this corpus, only on one of the same name. "
            "--checkpoint takes it all the same",
            namesake,
        )
    return None


def joined(*parts: object) -> str:
    """A name made of those parts that are not empty."""
    return "-".join(str(part) for part in parts if part)
