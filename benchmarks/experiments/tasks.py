"""The two kinds of work."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.data import MixtureSet, open_corpus
from benchmarks.evaluation import is_current
from benchmarks.experiments.evaluate_system import evaluate_system
from benchmarks.experiments.job import Slot
from benchmarks.runtime.cores import torch_threads
from benchmarks.studies.rows import PlannedRun
from benchmarks.systems import paths
from benchmarks.systems.checkpoints import Checkpoint
from benchmarks.systems.recipe import Recipe
from benchmarks.systems.system import System


@dataclass(frozen=True)
class TrainingTask:
    """Training a recipe in `folder`, beside the warm starts that it may share."""

    recipe: Recipe
    seed: int
    data: Path | None
    folder: Path

    def __call__(self, slot: Slot) -> None:
        from benchmarks.training.trainer import fit  # Accelerate takes seconds to import

        corpus, shared = open_corpus(self.data, self.recipe.data), self.folder.parent
        with torch_threads(slot.cores):
            fit(self.recipe, corpus, self.seed, self.folder, warm_starts=shared, device=slot.device)

    @property
    def first_stage(self) -> Path:
        """Equal for those trainings on one corpus that share a warm start."""
        from benchmarks.training.trainer import plan_stages

        return plan_stages(self.recipe, self.seed, "", self.folder, self.folder.parent)[0].folder


@dataclass(frozen=True)
class EvaluationTask:
    """Scoring a row, with a checkpoint that need not exist until then."""

    row: PlannedRun
    checkpoint: Path | None
    test_set: MixtureSet
    metrics: Sequence[str] | None
    results: Path

    def __call__(self, slot: Slot) -> None:
        system, out = self._open()
        evaluate_system(
            system, self.test_set, out, slot.scorers, metrics=self.metrics, device=slot.device
        )

    def is_done(self) -> bool:
        """Whether the stored run is up to date."""
        system, out = self._open()
        return is_current(system.record, self.test_set, out, self.metrics)

    def _open(self) -> tuple[System, Path]:
        checkpoint = Checkpoint.open(self.checkpoint) if self.checkpoint else None
        system = System(self.row.recipe, checkpoint, self.row.nfe)
        return system, paths.run_folder(
            self.results, system.record, self.test_set.record, training_seed=self.row.training_seed
        )
