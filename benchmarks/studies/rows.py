"""The runs that a study consists of."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from benchmarks.studies.controls import Control, read_controls
from benchmarks.studies.paper import table_rows
from benchmarks.systems.recipe import Recipe, resolve
from methods.registry import get_method
from methods.settings import Overrides

EXTRA_ROWS = {2: ("mixture", "oracle-irm", "oracle-ibm")}
"""The floor and the oracles that stand under a table's own rows."""
SEEDS_OF_A_RETRAINING = {"mini": 3}
"""At the scales that are cheap enough for more than one."""


@dataclass(frozen=True)
class PlannedRun:
    """One run: a recipe, trained with a seed and evaluated at an NFE."""

    recipe: Recipe
    nfe: int
    training_seed: int = 0
    split: str = "test"
    is_sweep: bool = field(default=False, compare=False)


def study_rows(
    tables: Sequence[int],
    scale: str | None,
    settings: Overrides,
    controls: bool,
    *,
    sweep: bool = False,
    seeds: int = 1,
) -> list[PlannedRun]:
    """The tables' rows, their controls and their sweeps, each once. A control's settings win."""
    listed = [(row.method, row.variant, row.nfe) for table in tables for row in table_rows(table)]
    listed += [(method, None, 0) for table in tables for method in EXTRA_ROWS.get(table, ())]
    first = [PlannedRun(resolve(m, variant, scale, settings), nfe) for m, variant, nfe in listed]
    trained = [row for row in first if get_method(row.recipe.method).trainable]
    own = first + [replace(row, training_seed=seed) for seed in range(1, seeds) for row in trained]

    rows = list(own)
    for control in read_controls("controls") if controls else []:
        rows += [replace(row, training_seed=control.seed) for row in _repeats(control, first)]
    for control in read_controls("sweeps") if sweep else []:
        rows += [replace(row, is_sweep=True) for row in _repeats(control, own)]
        on_dev = _repeats(control, first) if control.dev else []
        rows += [replace(row, split="dev", is_sweep=True) for row in on_dev]
    return list(dict.fromkeys(rows))


def _repeats(control: Control, rows: list[PlannedRun]) -> list[PlannedRun]:
    return [
        replace(row, recipe=row.recipe.overridden(control.settings), nfe=nfe)
        for row in rows
        if control.repeats(row.recipe.method, row.recipe.variant, row.recipe.scale)
        for nfe in control.nfe or [row.nfe]
    ]
