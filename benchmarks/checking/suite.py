"""Checking every method and metric, so that one failure hides no other."""

import logging
from collections.abc import Sequence
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.checking.agreement import agreements
from benchmarks.checking.pace import measure_pace
from benchmarks.cost.rates import Agreement, CheckRecord, Pace, check_path, load_check
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.metrics.registry import DEFAULT_METRICS
from benchmarks.runtime.devices import Placement
from benchmarks.storage.files import RESULTS, PathLike
from benchmarks.systems.blocks import why_not_compile
from benchmarks.systems.recipe import resolve
from benchmarks.timing.hardware import describe
from benchmarks.timing.suite import choose_methods
from methods.errors import InputError
from methods.registry import get_method, method_names
from methods.settings import Overrides

logger = logging.getLogger(__name__)


def check(
    *,
    device: str | None = None,
    methods: Sequence[str] | None = None,
    scale: str | None = None,
    compiled: bool = False,
    settings: Overrides | None = None,
    out: PathLike | None = None,
) -> CheckRecord:
    """Check a device, add what was found to its record, and return what was found.

    The arguments are the flags of `python -m benchmarks.check`; `settings` is `--set`.
    """
    placement = Placement.choose(device, "auto")
    scale = scale or ("cpu" if placement.device.type == "cpu" else "gpu")
    overrides = {"train.compile": "on" if compiled else "off", **(settings or {})}
    recipes = [resolve(name, None, scale, overrides) for name in choose_methods(methods)]
    failures = {} if methods else _failed_imports()
    path = Path(out or check_path(RESULTS, placement.name))
    earlier = load_check(path) if path.exists() else None
    if earlier and earlier.device != placement.name:
        raise InputError(f"{path}: is the record of {earlier.device}; name another with --out")

    agreed: list[Agreement] = []
    paces: list[Pace] = []
    for recipe in recipes:
        logger.info("checking %s on %s", recipe.method, placement.name)
        try:
            agreed += agreements(recipe.method, placement.device)
            paces.append(measure_pace(recipe, Placement.choose(device, recipe.train.precision)))
        except Exception as error:  # a plugin may fail in any way
            failures[recipe.method] = _cause(error)
    record = CheckRecord(
        device=placement.name,
        finished=datetime.now(UTC).isoformat(timespec="seconds"),
        versions=describe(placement).versions,
        agreements=agreed,
        paces=paces,
        failures=failures,
        missing=_missing(placement),
    )
    (record.after(earlier) if earlier else record).save(path)
    logger.info("the record is %s", path)
    return record


def _failed_imports() -> dict[str, str]:
    failures = {}
    for name in method_names():
        try:
            get_method(name)
        except InputError as error:
            failures[name] = _cause(error.__cause__ or error)
    return failures


def _cause(error: BaseException) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name:
        package = error.name.partition(".")[0]
        return f"the package {package} is missing; run `pip install {package}`"
    text = str(error).strip().partition("\n")[0]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def _missing(placement: Placement) -> list[str]:
    found = []
    with closing(ScoringPool(1)) as scorers:
        for column in DEFAULT_METRICS:
            try:
                scorers.check([column])
            except InputError as error:
                found.append(str(error))
    if cause := why_not_compile(placement.device):
        found.append(
            f"torch.compile does not work ({cause}), so training is slower; install a C++ "
            "compiler and Python's headers"
        )
    return found
