"""One checkpoint at several NFE: its series, its best NFE on dev, and the tables of both."""

from benchmarks.metrics.floors import filled_scores
from benchmarks.reporting.grouping import Study
from benchmarks.reporting.markup import Grid
from benchmarks.reporting.named_runs import Entry, assignments
from benchmarks.reporting.tables import figure, margin

CUSTOM = ", custom schedule"
_CUSTOM_MARK = "†"  # the paper's own, after an NFE


def same_weights(study: Study, entry: Entry) -> list[Entry]:
    """The runs of `entry`'s checkpoint with its evaluation seed, itself among them."""
    key = entry.system.checkpoint_digest, entry.system.seed
    others = [
        each for each in study.entries if (each.system.checkpoint_digest, each.system.seed) == key
    ]
    return others if key[0] else [entry]


def best_on_dev(study: Study, entry: Entry) -> Entry | None:
    """The run of `entry`'s checkpoint with the best of the NFE and samplers tried on dev."""
    tried = [
        run
        for run in study.on_dev
        if run.record.system.checkpoint_digest == entry.system.checkpoint_digest
        and "si_sdri" in run.record.metrics
    ]
    if len(tried) < 2:
        return None
    dev_set = max((run.record.test_set for run in tried), key=lambda each: each.mixtures)
    tried = [run for run in tried if run.record.test_set == dev_set]
    best = max(tried, key=lambda run: filled_scores(run)["si_sdri"].mean()).record.system
    chosen = best.requested_nfe, assignments(best.changed_settings)
    return next((each for each in same_weights(study, entry) if each.recipe[2:] == chosen), None)


def series(study: Study) -> dict[str, list[Entry]]:
    """The runs of Table 2 and their sweeps, by system and schedule, in order of NFE."""
    lines = [line for line in study.layouts[-1].lines if line.entry and line.entry.nfe]
    custom = {line.entry for line in lines if line.cells[-1].endswith(_CUSTOM_MARK)}
    shown = [line.entry for line in lines if line.entry]
    swept = [each for entry in shown for each in same_weights(study, entry) if each.is_sweep]
    found: dict[str, dict[float, Entry]] = {}
    for entry in (entry for entry in [*shown, *swept] if "si_sdri" in entry.means):
        name = entry.name
        if entry.control and entry.control.same_series:
            name = name.replace(f", {entry.changes_name}", "")
        elif entry in custom:
            name += CUSTOM
        found.setdefault(name, {}).setdefault(entry.nfe or 0, entry)
    return {name: [runs[nfe] for nfe in sorted(runs)] for name, runs in found.items()}


def by_nfe(study: Study) -> Grid:
    """SI-SDRi at each NFE. It has rows only if a sweep adds to Table 2."""
    every = series(study)
    names = {name for name, runs in every.items() if any(run.is_sweep for run in runs)}
    weights = {every[name][0].system.checkpoint_digest for name in names}
    kept = {n: runs for n, runs in every.items() if runs[0].system.checkpoint_digest in weights}
    columns = sorted({run.nfe or 0 for runs in kept.values() for run in runs})
    rows = []
    for name, runs in kept.items():
        best = best_on_dev(study, runs[0])
        cells = {run.nfe: _cell(run) + " ◂" * (run is best) for run in runs}
        rows.append([name, *(cells.get(nfe, "") for nfe in columns)])
    return Grid(
        title="Quality against NFE",
        caption=f"SI-SDRi in dB: {study.caption}.",
        headings=["System", *(f"{nfe:g} NFE" for nfe in columns)],
        rows=rows,
        notes=["◂ marks the NFE and schedule with which that checkpoint did best on the dev set."],
    )


def at_one_step(study: Study) -> Grid:
    """Table 1 at 1 NFE, with the controls that have such a run. It has rows only after a sweep."""
    layout, rows, is_swept = study.layouts[0], [], False
    padding = [""] * (len(layout.table.headings) - 1)
    lines = [(line.cells, line.entry) for line in layout.lines if line.entry]
    lines += [
        ((entry.name, *padding), entry)
        for entry in study.layouts[-1].entries
        if entry.control and entry.nfe == 1 and entry.system.method == layout.table.rows[0].method
    ]
    columns = 1, layout.table.rows[0].nfe
    for cells, entry in lines:
        runs = [each for each in same_weights(study, entry) if each.changes == entry.changes]
        is_swept |= any(each.is_sweep and each.nfe == 1 for each in runs)
        at = {each.nfe: _cell(each) for each in runs if "si_sdri" in each.means}
        rows.append([*cells, *(at.get(nfe, "–") for nfe in columns)])
    return Grid(
        title="Table 1 at 1 NFE",
        caption=f"SI-SDRi in dB: {study.caption}.",
        headings=[*layout.table.headings, *(f"{nfe} NFE" for nfe in columns)],
        rows=rows if is_swept else [],
        text_columns=len(layout.table.headings),
    )


def _cell(entry: Entry) -> str:
    mean = entry.means["si_sdri"]
    return figure(mean.value, "si_sdri") + margin(mean, "si_sdri")
