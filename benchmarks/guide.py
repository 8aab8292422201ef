"""What `list` and `inspect` print: all that can be named in a command, and a file in words."""

import ast
import inspect
import json
import textwrap
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

from tabulate import tabulate

from benchmarks.metrics.means import summary
from benchmarks.metrics.registry import is_computable, known_metrics
from benchmarks.storage.records import SystemRecord, TrainingRecord
from benchmarks.storage.runs import FAILURES_FILE, RECORD_FILE, SCORES_FILE, Run, load_run
from benchmarks.studies.paper import BUILT_IN
from benchmarks.systems import paths
from benchmarks.systems.checkpoints import FILE_NAME, STATE_FILE, STATE_FORMAT, Checkpoint
from benchmarks.systems.recipe import Recipe, resolve, resolve_data
from benchmarks.systems.scales import SCALES
from benchmarks.systems.settings import as_typed
from benchmarks.systems.system import System
from benchmarks.training.stages import saved_progress
from methods.errors import InputError
from methods.registry import get_method, method_names
from methods.settings import Settings

_Facts = dict[str, object]


def list_methods() -> str:
    rows = []
    for name in method_names():
        try:
            method = get_method(name)
        except InputError as error:
            rows.append([name, "", "", str(error)])
            continue
        shipped = [s for s in SCALES if paths.shipped_path(resolve(name, None, s)).exists()]
        about = (inspect.getdoc(method) or "").partition("\n")[0] if method.__doc__ else ""
        label = method.label or name
        rows.append([name, str(method.default_nfe), ", ".join(shipped), f"{label}. {about}"])
    return _table(["Method", "NFE", "Shipped at", "What it is"], rows)


def list_variants() -> str:
    rows = []
    for name in method_names():
        with suppress(InputError):  # the list of methods says why it does not load
            method = get_method(name)
            for key, variant in method.variants.items():
                mark = " (default)" if key == method.default_variant else ""
                rows.append([name, key, variant.description + mark])
    return _table(["Method", "Variant", "What it is"], rows)


def list_scales() -> str:
    rates = {name: f"{resolve_data(name).sample_rate / 1000:g} kHz" for name in SCALES}
    rows = ([name, rates[name], scale.purpose] for name, scale in SCALES.items())
    return _table(["Scale", "Rate", "What it is for"], rows)


def list_metrics() -> str:
    rows = []
    for name, metric in known_metrics().items():
        kind = "default" if metric.default else "on request"
        needs = [*metric.needs, "transcripts"] if metric.transcript else metric.needs
        if name != metric.weight:
            better = "higher" if metric.higher_is_better else "lower"
            use = kind if is_computable(name) else "imported"
            rows.append([name, better, f"{metric.floor:g}", use, ", ".join(needs)])
    return _table(["Metric", "Better", "Floor", "Use", "Needs"], rows)


def list_studies() -> str:
    found = {name: make() for name, make in BUILT_IN.items()}
    rows = ([name, str(len(study.rows)), study.title] for name, study in found.items())
    hint = "`list studies --study NAME` prints one as a file to start from."
    return f"{_table(['Study', 'Rows', 'Title'], rows)}\n\n{hint}"


def list_settings(recipe: Recipe) -> str:
    """Each with its value in `recipe`, and a star if a checkpoint can do with another value."""
    rows, fixed = [], recipe.training_settings()
    for section, values in ("model", recipe.model), ("data", recipe.data), ("train", recipe.train):
        explained = meanings(type(values))
        for name, value in values.model_dump(mode="json").items():
            key = f"{section}.{name}"
            rows.append([key if key in fixed else f"{key} *", as_typed(value), explained[name]])
    title = f"{paths.short_name(recipe)} at the {recipe.scale} scale. * may change after training."
    return f"{title}\n\n{_table(['Setting', 'Value', 'Meaning'], rows)}"


def meanings(kind: type[Settings]) -> dict[str, str]:
    """Each field's description, or else the docstring under it.

    Pydantic can read those itself, but it would then search all modules for every class it makes.
    """
    written = {}
    for owner in reversed(kind.__mro__[: kind.__mro__.index(Settings)]):
        with suppress(OSError, TypeError):  # a class that was typed at a prompt has no source
            (definition,) = ast.parse(textwrap.dedent(inspect.getsource(owner))).body
            for pair in pairwise(getattr(definition, "body", [])):
                match pair:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                        written[name] = " ".join(text.split())
    return {n: field.description or written.get(n, "") for n, field in kind.model_fields.items()}


def explain(path: Path) -> str:
    """A checkpoint, an unfinished training or a run, given by its folder or by a file of it."""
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
    changed = (f"{name} = {json.dumps(value)}" for name, value in system.changed_settings.items())
    facts: _Facts = {
        "System": f"{system.label} ({system.kind})",
        "Method": system.method,
        "Variant": system.variant,
        "Scale": system.scale,
        "Parameters": system.parameters and f"{system.parameters:,}",
        "Changed settings": "\n".join(changed),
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
        "Took": "{:.2f} {}".format(*training.effort) + f", in {training.precision}",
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


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    widths = [*[None] * (len(headings) - 1), 70]
    return tabulate(list(rows), headings, disable_numparse=True, maxcolwidths=widths)


def _listed(facts: _Facts) -> str:
    rows = [(name, str(value)) for name, value in facts.items() if value]
    return tabulate(rows, tablefmt="plain", disable_numparse=True)
