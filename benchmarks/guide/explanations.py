"""What `inspect` prints: a checkpoint, an unfinished training or a run, in words."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tabulate import tabulate

from benchmarks.evaluation import summary
from benchmarks.storage.records import SystemRecord, TrainingRecord
from benchmarks.storage.runs import FAILURES_FILE, RECORD_FILE, SCORES_FILE, Run, load_run
from benchmarks.systems.checkpoints import FILE_NAME, STATE_FILE, STATE_FORMAT, Checkpoint
from benchmarks.systems.system import System
from benchmarks.training.state import saved_progress
from methods.errors import InputError

_Facts = dict[str, object]


def explain(path: Path) -> str:
    """Any of the three, given by its folder or by a file of it."""
    if not path.exists():
        raise InputError(f"{path}: does not exist")
    if path.is_dir():
        files = [path / name for name in (RECORD_FILE, FILE_NAME, STATE_FILE)]
        if (path := next(filter(Path.exists, files), path)).is_dir():
            raise InputError(f"{path}: holds no run, no checkpoint and no state of a training")
    if path.name in (RECORD_FILE, SCORES_FILE, FAILURES_FILE):
        return _run(load_run(path.parent))
    if path.name == STATE_FILE:
        return f"{path}: the state that a training resumes from\n{_listed(_state(path))}"
    checkpoint = Checkpoint.open(path)
    recipe = checkpoint.recipe
    facts = _system(System(recipe, checkpoint, recipe.usual_nfe).record)
    facts["Separates"] = f"{recipe.data.num_sources} voices at {recipe.data.sample_rate} Hz"
    facts["Speakers heard"] = len(checkpoint.speakers)
    facts["Score it with"] = f"floss-bench run --method {recipe.method} --checkpoint {path}"
    return f"{path}: a checkpoint\n{_listed(facts)}"


def _run(run: Run) -> str:
    record = run.record
    facts = _system(record.system) | {
        "Test set": f"{record.test_set.name}, digest {record.test_set.digest[:12]}",
        "Separated on": record.device,
        "Finished": record.finished,
    }
    return f"{run.folder}: a run\n{_listed(facts)}\n\n{summary(run)}"


def _system(system: SystemRecord) -> _Facts:
    facts: _Facts = {
        "System": f"{system.label} ({system.kind})",
        "Method": system.method,
        "Variant": system.variant,
        "Scale": system.scale,
        "Parameters": system.parameters and f"{system.parameters:,}",
        "Changed settings": _settings(system.changed_settings),
        "Departures": "\n".join(system.departures),
        "Digest": (system.checkpoint_digest or "")[:12],
    }
    return facts | (_training(system.training) if system.training else {})


def _training(training: TrainingRecord) -> _Facts:
    before = [f"{each.corpus} to step {each.steps:,}" for each in training.lineage]
    return {
        "Trained on": ", then ".join([*before, training.corpus]),
        "Training": f"{training.steps:,} steps, {training.examples:,} examples",
        "Seed": str(training.seed),
        "Took": f"{training.seconds / 3600:.2f} h on {training.device}, in {training.precision}",
        "Dev SI-SDRi": _last(training.dev_curve),
    }


def _state(path: Path) -> _Facts:
    identity, progress = STATE_FORMAT.header(path).get("identity") or {}, saved_progress(path)
    return {
        "Method": identity.get("method"),
        "Step": f"{progress.step:,}",
        "Skipped steps": progress.skipped_steps,
        "Dev SI-SDRi": _last(progress.dev_curve),
    }


def _last(curve: list[tuple[int, float]]) -> str:
    return "; ".join(f"{score:.2f} dB at step {step:,}" for step, score in curve[-2:])


def _settings(settings: Mapping[str, Any]) -> str:
    return "\n".join(f"{name} = {json.dumps(value)}" for name, value in settings.items())


def _listed(facts: _Facts) -> str:
    rows = [(name, str(value)) for name, value in facts.items() if value]
    return tabulate(rows, tablefmt="plain", disable_numparse=True)
