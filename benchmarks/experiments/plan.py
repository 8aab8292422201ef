"""From the rows of a study to the jobs that they still need."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from benchmarks.data import open_corpus
from benchmarks.experiments.job import Job
from benchmarks.experiments.single import set_to_score
from benchmarks.experiments.tasks import EvaluationTask, PilotTask, TrainingTask
from benchmarks.metrics.registry import RATIOS
from benchmarks.storage.files import RESULTS, RUNS, digest_of
from benchmarks.studies.controls import Pilot
from benchmarks.studies.rows import PlannedRun
from benchmarks.systems import paths
from benchmarks.systems.checkpoints import FILE_NAME
from methods.errors import InputError
from methods.registry import get_method


class Plan:
    """What is missing under `root`. Making a plan writes nothing.

    Args:
        pilot: The row that must show separation before the trainings start.
        is_done: Tells whether a row whose checkpoint exists needs no job.

    Attributes:
        tasks: The evaluation of every row, done or not.
        test_set: That of the first row. The tables' rows all have the same.
        current: How many rows need nothing.
        failures: Why a row could not be planned, as with a damaged checkpoint, by its job's name.
    """

    def __init__(
        self,
        rows: Sequence[PlannedRun],
        data: Path | None,
        root: Path,
        *,
        retrain: bool,
        limit: int | None,
        metrics: Sequence[str] | None,
        force: bool = False,
        pilot: Pilot | None = None,
        is_done: Callable[[EvaluationTask], bool] = EvaluationTask.seems_done,
    ) -> None:
        self._force, self._is_done = force, is_done
        self.tasks: list[EvaluationTask] = []
        self._data, self._root, self._retrain, self._metrics = data, root, retrain, metrics
        self._corpus = open_corpus(data, rows[0].recipe.data)
        self._set_of = cache(partial(set_to_score, self._corpus, limit=limit))
        self.test_set = self._set_of("test")
        self.current = 0
        self.failures: dict[str, str] = {}
        self._trainings: dict[str, Job] = {}
        self._evaluations: list[Job] = []
        self._first_to_need: dict[Path, str] = {}
        for row in rows:
            name = _job_name(row)
            try:
                self._add(row, name)
            except InputError as error:
                self.failures[name] = str(error)
        if pilot and self._trainings:
            self._put_first(pilot, rows)

    @property
    def jobs(self) -> list[Job]:
        """In the order to start them: the trainings, which are long and are waited for, first."""
        return [*self._trainings.values(), *self._evaluations]

    def _put_first(self, pilot: Pilot, rows: Sequence[PlannedRun]) -> None:
        """Have every training wait for the pilot, if its row is among `rows`."""
        for recipe in (row.recipe for row in rows):
            if (recipe.method, recipe.variant) == (pilot.method, pilot.variant):
                folder = paths.training_folder(self._root / RUNS, recipe, self._corpus)
                name = f"train-{folder.name}-pilot"
                first = Job(name, PilotTask(recipe, 0, self._data, folder, pilot))
                rest = {n: replace(job, needs=name) for n, job in self._trainings.items()}
                own = {n: job for n, job in rest.items() if n == f"train-{folder.name}"}
                self._trainings = {name: first} | own | rest
                return

    def _add(self, row: PlannedRun, name: str) -> None:
        checkpoint, needs = self._checkpoint(row)
        how = RATIOS if row.is_sweep else self._metrics, self._root / RESULTS, self._force
        self.tasks.append(
            evaluation := EvaluationTask(row, checkpoint, self._set_of(row.split), *how)
        )
        if needs is None and not self._force and self._is_done(evaluation):
            self.current += 1
        else:
            self._evaluations.append(Job(name, evaluation, needs))

    def _checkpoint(self, row: PlannedRun) -> tuple[Path | None, str | None]:
        """Where the row's weights are, and the job that has yet to put them there."""
        if not get_method(row.recipe.method).trainable:
            return None, None
        where = self._root / RUNS, row.recipe, self._corpus, row.training_seed
        if found := paths.find_checkpoint(*where, shipped=not self._retrain):
            return found.path, None
        folder = paths.training_folder(*where)
        name = f"train-{folder.name}"
        if name not in self._trainings:
            training = TrainingTask(row.recipe, row.training_seed, self._data, folder)
            # One job trains a shared warm start. The others would only idle on its lock.
            first = self._first_to_need.setdefault(training.first_stage, name)
            self._trainings[name] = Job(name, training, after=None if first == name else first)
        return folder / FILE_NAME, name


def _job_name(row: PlannedRun) -> str:
    changed = row.recipe.changed_settings()
    sampler = {n: v for n, v in changed.items() if n not in row.recipe.training_settings()}
    parts: list[object] = [
        paths.training_name(row.recipe, row.training_seed),
        row.nfe and f"nfe{row.nfe}",
    ]
    parts += [row.is_sweep and sampler and digest_of(sampler)[:8], row.split == "dev" and "dev"]
    return "-".join(["run", *map(str, filter(None, parts))])
