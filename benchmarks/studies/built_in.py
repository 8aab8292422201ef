"""The paper's tables and our controls, in the form of a user's own study."""

from collections.abc import Callable
from functools import partial

from benchmarks.studies import paper
from benchmarks.studies.controls import read_controls
from benchmarks.studies.study_file import OwnClaim, StudyFile, StudyRow


def table_study(number: int) -> StudyFile:
    """A row's label is its id in `paper.toml`. The claims are those that need no more runs."""
    rows = paper.table_rows(number)
    (table,) = [table for table in paper.tables() if table.number == int(number)]
    ids = {row.id for row in rows}
    return StudyFile(
        title=table.title,
        baseline=table.reference if table.reference in ids else None,
        rows=[StudyRow(label=r.id, method=r.method, variant=r.variant, nfe=r.nfe) for r in rows],
        claims=[
            OwnClaim(text=each.text, metric=each.metric, better=each.better, worse=each.worse)
            for each in paper.claims()
            if {each.better, each.worse} <= ids and not (each.best_on_dev or each.better_settings)
        ],
    )


def controls_study() -> StudyFile:
    """Those of the default scale, beside the row that they repeat."""
    controls = read_controls("controls")
    row = StudyRow(label="as in the tables", method=controls[0].method, variant=controls[0].variant)
    seeds = [0, *(each.seed for each in controls if each.seed)]
    changed: list[dict[str, object]] = [{"seeds": seeds}]
    changed += [
        {"label": each.name, "settings": each.settings, "nfe": next(iter(each.nfe), None)}
        for each in controls
        if each.settings
    ]
    rows = [row.model_copy(update=update) for update in changed]
    return StudyFile(title="Controls", rows=rows)


BUILT_IN: dict[str, Callable[[], StudyFile]] = {
    "table1": partial(table_study, 1),
    "table2": partial(table_study, 2),
    "controls": controls_study,
}
