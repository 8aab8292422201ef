"""What trainings and runs are called, and where a recipe's checkpoint is found."""

import logging
from pathlib import Path

from benchmarks.data import Corpus
from benchmarks.storage.files import digest_of
from benchmarks.storage.records import SystemRecord
from benchmarks.systems.checkpoints import FILE_NAME, SHIPPED, STATE_FILE, STATE_FORMAT, Checkpoint
from benchmarks.systems.recipe import Recipe, differences
from benchmarks.systems.scales import DEFAULT_SCALE

logger = logging.getLogger(__name__)


def short_name(subject: Recipe | SystemRecord) -> str:
    """The method and its variant, such as `floss-3`."""
    return _join(subject.method, subject.variant)


def training_name(recipe: Recipe, seed: int) -> str:
    """Such as `floss-3`. Other settings or seeds get other names."""
    changed = {
        name: value
        for name, value in recipe.changed_settings().items()
        if name in recipe.training_settings()
    }
    return _join(short_name(recipe), seed and f"seed{seed}", changed and digest_of(changed)[:8])


def run_name(system: SystemRecord, *, own_checkpoint: bool = False, training_seed: int = 0) -> str:
    """Such as `floss-3-nfe5`. Changed settings, or a checkpoint that was named, add a digest."""
    distinction = [system.changed_settings, own_checkpoint and system.checkpoint_digest]
    return _join(
        short_name(system),
        training_seed and f"training{training_seed}",
        system.requested_nfe and f"nfe{system.requested_nfe}",
        system.seed and f"seed{system.seed}",
        any(distinction) and digest_of(distinction)[:8],
    )


def training_folder(runs: Path, recipe: Recipe, corpus: Corpus, seed: int = 0) -> Path:
    """Such as `runs/librispeech-cpu/floss-3`, unless a corpus of the same name has that."""
    name = training_name(recipe, seed)
    plain = runs / f"{corpus.name}-{recipe.scale}" / name
    others = runs.glob(f"{corpus.name}-{'?' * 6}-{recipe.scale}/{name}")
    if not (plain.exists() or any(others)) or (data := corpus.training_data) is None:
        return plain
    own = (
        runs / _join(corpus.name, digest_of([data.digest, data.contents])[:6], recipe.scale) / name
    )
    if own.exists():
        return own
    if _is_trained_on(plain, corpus):
        return plain
    logger.info("%s holds a training on another corpus of that name; this one's is %s", plain, own)
    return own


def find_checkpoint(
    runs: Path, recipe: Recipe, corpus: Corpus, seed: int = 0, *, shipped: bool = True
) -> Checkpoint | None:
    """A checkpoint with just this recipe: one trained on this corpus, or else a shipped one."""
    folder = training_folder(runs, recipe, corpus, seed)
    is_own = (folder / FILE_NAME).exists() and _is_trained_on(folder, corpus)
    namesake = runs / f"{corpus.name}-{recipe.scale}" / folder.name / FILE_NAME
    if not is_own and namesake.exists():
        logger.warning(
            "%s is not used: it was not trained on this corpus, only on one of the same name. "
            "--checkpoint takes it all the same",
            namesake,
        )
    paths = [folder / FILE_NAME] * is_own + [shipped_path(recipe)] * (shipped and not seed)
    for path in filter(Path.exists, paths):
        checkpoint = Checkpoint.open(path)
        if not differences(checkpoint.recipe.training_settings(), recipe.training_settings()):
            return checkpoint
    return None


def shipped_path(recipe: Recipe) -> Path:
    """Where the package keeps the checkpoint of a method, variant and scale, if it has one."""
    folder = SHIPPED if recipe.scale == DEFAULT_SCALE else SHIPPED / recipe.scale
    return folder / f"{short_name(recipe)}.safetensors"


def _is_trained_on(folder: Path, corpus: Corpus) -> bool:
    """Whether the training in `folder`, finished or not, is on `corpus`. True if there is none."""
    if (folder / FILE_NAME).exists():
        training = Checkpoint.open(folder).training
        digest, contents = (
            (training.corpus_digest, training.corpus_contents) if training else ("", "")
        )
    elif (folder / STATE_FILE).exists():
        identity = STATE_FORMAT.header(folder / STATE_FILE).get("identity") or {}
        digest, contents = identity.get("corpus", ""), identity.get("contents")
    else:
        return True
    data = corpus.training_data
    return data is not None and digest == data.digest and contents in (None, data.contents)


def _join(*parts: object) -> str:
    return "-".join(str(part) for part in parts if part)
