"""The runs that a study consists of."""

from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.studies.controls import read_controls
from benchmarks.studies.paper import table_rows
from benchmarks.systems.recipe import Recipe, resolve
from methods.settings import Overrides

EXTRA_ROWS = {2: ("mixture", "oracle-irm", "oracle-ibm")}
"""The floor and the oracles that stand under a table's own rows."""


@dataclass(frozen=True)
class PlannedRun:
    """One run: a recipe, trained with a seed and evaluated at an NFE."""

    recipe: Recipe
    nfe: int
    training_seed: int = 0


def study_rows(
    tables: Sequence[int], scale: str | None, settings: Overrides, controls: bool
) -> list[PlannedRun]:
    """The tables' rows and then their controls, each once. A control's settings win."""
    listed = [(row.method, row.variant, row.nfe) for table in tables for row in table_rows(table)]
    listed += [(method, None, 0) for table in tables for method in EXTRA_ROWS.get(table, ())]
    rows = [
        PlannedRun(resolve(method, variant, scale, settings), nfe)
        for method, variant, nfe in listed
    ]
    if controls:
        rows += [
            PlannedRun(row.recipe.overridden(control.settings), row.nfe, control.seed)
            for control in read_controls()
            for row in rows
            if (row.recipe.method, row.recipe.variant) == (control.method, control.variant)
        ]
    return list(dict.fromkeys(rows))
