"""Running the parts of the speed benchmark, and storing what they measure."""

import json
import logging
import shlex
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from functools import cache, partial
from pathlib import Path
from typing import Any

from benchmarks.data import MixtureSet, open_corpus
from benchmarks.metrics.registry import DEFAULT_METRICS
from benchmarks.runtime.cores import available_cores
from benchmarks.runtime.devices import Placement
from benchmarks.storage.files import RESULTS, PathLike
from benchmarks.systems.recipe import Recipe, resolve, resolve_data
from benchmarks.systems.scales import DEFAULT_SCALE
from benchmarks.timing import PARTS, direct, hardware
from benchmarks.timing.growth import measure_growth
from benchmarks.timing.loading import measure_loading
from benchmarks.timing.networks import measure_separation, measure_training, stages
from benchmarks.timing.processes import in_fresh_process, measure_help
from benchmarks.timing.record import SpeedRecord, save_record
from benchmarks.timing.scoring import measure_scoring
from methods.errors import InputError, unknown_name
from methods.registry import get_method, method_names
from methods.settings import Overrides

# All metrics on few mixtures, and a cheap one on enough for anything kept per mixture to show.
_GROWTH_RUNS = ((DEFAULT_METRICS, 4), (("si_sdr",), 100))

_Measurement = tuple[str, str, Callable[[], list[Any]]]
"""Its part, its subject, and the function that takes it."""

logger = logging.getLogger(__name__)


def speed(
    *,
    methods: Sequence[str] | None = None,
    parts: Sequence[str] | None = None,
    scale: str | None = None,
    data: PathLike | None = None,
    settings: Overrides | None = None,
    device: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> SpeedRecord:
    """Measure, and store the record. A measurement that fails is listed, and loses no other.

    The arguments are the flags of `python -m benchmarks.speed`; `settings` is `--set`.
    """
    scale, folder = scale or DEFAULT_SCALE, None if data is None else Path(data)
    chosen = _choose_parts(parts)
    recipes = [resolve(name, None, scale, settings) for name in choose_methods(methods)]
    shared = {name: v for name, v in (settings or {}).items() if name.startswith("data.")}
    corpus = open_corpus(folder, resolve_data(scale, shared))
    machine = hardware.describe(Placement.choose(device, "auto"))
    path = Path(out or RESULTS / "speed" / f"{corpus.name}-{scale}.json")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; --out takes a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path}: exists; pass --overwrite, or name another file with --out")
    path.parent.mkdir(parents=True, exist_ok=True)

    found: dict[str, Any] = {name: [] for name in (*PARTS, "failures")}
    for part, subject, measure in _measurements(recipes, folder, corpus.test_set, device):
        if part not in chosen:
            continue
        logger.info("%s: %s", part, subject)
        try:
            found[part] += measure()
        except Exception as error:  # a plugin's fault, say, or too little memory
            logger.error("%s: %s failed: %s: %s", part, subject, type(error).__name__, error)
            found["failures"].append(f"{part} of {subject}")

    flags = {"--methods": methods, "--parts": parts, "--scale": [scale]}
    flags |= {"--data": ["DIR"] if data else None, "--device": [device] if device else None}
    record = SpeedRecord(
        command=_command(flags, settings or {}),
        corpus=corpus.name,
        scale=scale,
        machine=machine,
        finished=datetime.now(UTC).isoformat(timespec="seconds"),
        **found,
    )
    save_record(record, path)
    logger.info("the measurements are in %s", path)
    return record


def _measurements(
    recipes: list[Recipe], data: Path | None, test_set: Callable[[], MixtureSet], device: str | None
) -> Iterator[_Measurement]:
    test_set = cache(test_set)

    def loading(recipe: Recipe) -> list[Any]:
        return measure_loading(recipe, open_corpus(data, recipe.data))

    def growth(metrics: Sequence[str], mixtures: int) -> list[Any]:
        return measure_growth(test_set().first(mixtures), metrics)

    for recipe in recipes:
        for warm_start in stages(recipe):
            steps = partial(in_fresh_process, measure_training, recipe, warm_start, device)
            yield "training", recipe.method + ", warm start" * warm_start, steps
        yield "data", recipe.method, partial(loading, recipe)
        separations = partial(in_fresh_process, measure_separation, recipe, device)
        yield "separation", recipe.method, separations
    cores = available_cores()
    yield "scoring", "all default metrics", lambda: measure_scoring(test_set(), cores)
    for metrics, mixtures in _GROWTH_RUNS:
        yield "growth", ", ".join(metrics), partial(growth, metrics, mixtures)
    yield "help", "floss-bench", measure_help


def _choose_parts(names: Sequence[str] | None) -> Sequence[str]:
    chosen = PARTS if names is None else names
    for name in chosen:
        if name not in PARTS:
            raise unknown_name("part", name, PARTS)
    if not chosen:
        raise InputError(f"no part was named. Known: {', '.join(PARTS)}")
    if "scoring" in chosen:
        direct.check_installed()
    return chosen


def choose_methods(names: Sequence[str] | None) -> list[str]:
    if names is not None:
        if not names:
            raise InputError(f"no method was named. Known: {', '.join(method_names())}")
        for name in names:
            if not get_method(name).trainable:
                raise InputError(f"{name} has no network to time")
        return list(dict.fromkeys(names))
    found = []
    for name in method_names():
        try:
            found += [name] if get_method(name).trainable else []
        except InputError as error:
            logger.warning("%s; it is left out", error)
    return found


def _command(flags: dict[str, Sequence[str] | None], settings: Overrides) -> str:
    """The command that repeats the run, with DIR in place of each path."""
    words = ["python", "-m", "benchmarks.speed"]
    for flag, values in flags.items():
        words += [flag, ",".join(values)] if values else []
    for name, value in settings.items():
        text = value if isinstance(value, str) else "none" if value is None else json.dumps(value)
        words += ["--set", f"{name}={'DIR' if name == 'data.librispeech_root' else text}"]
    return shlex.join(words)
