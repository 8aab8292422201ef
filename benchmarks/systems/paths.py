"""Where trainings and runs go unless told otherwise, and where a recipe's checkpoint is found."""

from pathlib import Path

from benchmarks.data import Corpus
from benchmarks.storage.files import ASSETS, digest_of
from benchmarks.storage.records import MixtureSetRecord, SystemRecord
from benchmarks.storage.runs import study_name
from benchmarks.systems.checkpoints import FILE_NAME, Checkpoint
from benchmarks.systems.recipe import Recipe, differences

SHIPPED = ASSETS / "checkpoints"


def short_name(subject: Recipe | SystemRecord) -> str:
    """The method and its variant, such as `floss-3`."""
    return _join(subject.method, subject.variant)


def training_folder(runs: Path, recipe: Recipe, corpus: Corpus, seed: int = 0) -> Path:
    """Such as `runs/librispeech-cpu/floss-3`. Other settings or seeds get other folders."""
    return runs / f"{corpus.name}-{recipe.scale}" / training_name(recipe, seed)


def training_name(recipe: Recipe, seed: int) -> str:
    """The last part of `training_folder`."""
    changed = {
        name: value
        for name, value in recipe.changed_settings().items()
        if name in recipe.training_settings()
    }
    return _join(short_name(recipe), seed and f"seed{seed}", changed and digest_of(changed)[:8])


def run_folder(
    results: Path,
    system: SystemRecord,
    test_set: MixtureSetRecord,
    *,
    own_checkpoint: bool = False,
    training_seed: int = 0,
) -> Path:
    """Such as `results/librispeech-cpu/floss-3-nfe5`.

    Changed settings, or a checkpoint that the user named, add a digest to the name, so that
    such a run stands beside the study's own and does not replace it.
    """
    distinction = [system.changed_settings, own_checkpoint and system.checkpoint_digest]
    name = _join(
        short_name(system),
        training_seed and f"training{training_seed}",
        system.requested_nfe and f"nfe{system.requested_nfe}",
        system.seed and f"seed{system.seed}",
        any(distinction) and digest_of(distinction)[:8],
    )
    return results / study_name(test_set, system.scale) / name


def find_checkpoint(
    runs: Path, recipe: Recipe, corpus: Corpus, seed: int = 0, *, shipped: bool = True
) -> Checkpoint | None:
    """A checkpoint trained with just this recipe: the user's own, or else a shipped one."""
    paths = [training_folder(runs, recipe, corpus, seed) / FILE_NAME]
    if shipped and not seed:
        paths.append(shipped_path(recipe))
    for path in filter(Path.exists, paths):
        checkpoint = Checkpoint.open(path)
        if not differences(checkpoint.recipe.training_settings(), recipe.training_settings()):
            return checkpoint
    return None


def shipped_path(recipe: Recipe) -> Path:
    """Where the package keeps the checkpoint of a method and variant, if it has one."""
    return SHIPPED / f"{short_name(recipe)}.safetensors"


def _join(*parts: object) -> str:
    return "-".join(str(part) for part in parts if part)
