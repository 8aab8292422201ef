"""Table 1 and Table 2: our figures beside the paper's, and the notes that must go with them."""

import math
from collections.abc import Callable, Iterable, Sequence

from benchmarks.metrics.built_in import RATIOS
from benchmarks.metrics.registry import STANDARD_COLUMNS
from benchmarks.reporting.comparisons import all_like_budgets, clear_winners, like_budgets
from benchmarks.reporting.grouping import Study
from benchmarks.reporting.intervals import FEWEST_SPEAKERS, Interval
from benchmarks.reporting.markup import Cell, Grid, Record
from benchmarks.reporting.named_runs import Entry, spell
from benchmarks.reporting.row_matching import Layout, Line
from benchmarks.storage.records import TrainingRecord
from benchmarks.studies import paper

HEADINGS = {
    "si_sdri": "SI-SDRi",
    "si_sdr": "SI-SDR",
    "estoi": "ESTOI",
    "pesq": "PESQ",
    "pesq_nb": "PESQ-NB",
    "polqa": "POLQA",
    "visqol": "ViSQOL",
    "dnsmos_ovr": "OVR",
}
_EXTRAS = ("pesq_nb", "visqol")  # columns that a table has only if some run does


def figure(value: float, metric: str, sign: str = "") -> str:
    """A number with as many decimals as the paper gives the metric."""
    return f"{value:{sign}z.{3 if metric in ('estoi', 'speaker_similarity') else 2}f}"


def margin(interval: Interval, metric: str) -> str:
    """What follows a figure to give its interval."""
    return "" if math.isnan(interval.low) else f" ±{figure(interval.margin, metric)}"


def grid(study: Study, layout: Layout) -> Grid:
    """The table as people read it."""
    table, lines = layout.table, layout.lines
    metrics = ["si_sdri", *table.metrics]
    if not study.test_set.speech:
        metrics = list(RATIOS[::-1])
    metrics += [name for name in _EXTRAS if any(name in entry.means for entry in layout.entries)]
    winners = clear_winners(study, layout, metrics)
    groups = [line.row and line.row.group for line in lines]
    return Grid(
        title=table.title,
        number=table.number,
        caption=f"Ours: {study.caption}. The paper's figures are in parentheses.",
        headings=[
            *table.headings,
            *(HEADINGS[name] + (" (paper)" if name in table.metrics else "") for name in metrics),
        ],
        rows=[
            [*line.cells, *(_cell(line, name, winners.get(name)) for name in metrics)]
            for line in lines
        ],
        notes=_notes(study, layout, metrics),
        text_columns=len(table.headings),
        rules=[index for index in range(1, len(lines)) if groups[index] != groups[index - 1]],
    )


def records(study: Study, layout: Layout) -> list[Record]:
    """The table as programs read it, with every metric and both ends of each interval."""
    is_narrow = any("pesq_nb" in entry.means for entry in study.entries)
    metrics = [name for name in STANDARD_COLUMNS if is_narrow or name != "pesq_nb"]
    found: list[Record] = []
    for line in layout.lines:
        entry = line.entry
        record: dict[str, str | float | None] = {
            "row": line.row.id if line.row else None,
            "system": entry.name if entry else None,
            "run": entry.path if entry else None,
            "nfe": entry.nfe if entry else None,
            "synthetic_test_set": study.test_set.synthetic,
            "synthetic_training": entry.synthetic_training if entry else None,
        }
        for metric in metrics:
            mean = entry.means.get(metric) if entry else None
            record[metric] = mean.value if mean else None
            record[f"{metric}_low"] = mean.low if mean else None
            record[f"{metric}_high"] = mean.high if mean else None
            record[f"{metric}_count"] = _measured(entry, metric) if entry else None
            if metric in layout.table.metrics:
                record[f"{metric}_paper"] = line.row.figures[metric] if line.row else None
        found.append(record)
    return found


def grouped_notes(entries: Sequence[Entry], remarks: Callable[[Entry], Iterable[str]]) -> list[str]:
    """Each remark once, followed by the runs that it applies to."""

    def listed(runs: list[str]) -> str:
        return "; ".join(dict.fromkeys(runs))

    names: dict[str, list[str]] = {}
    for entry in entries:
        for remark in dict.fromkeys(remarks(entry)):
            names.setdefault(remark, []).append(entry.full_name)
    return [
        f"{remark} ({'every run' if len(runs) == len(entries) > 1 else listed(runs)})."
        for remark, runs in names.items()
    ]


def remarks_on(entries: Sequence[Entry], metrics: Sequence[str]) -> list[str]:
    """What must stand under any table of these runs: oracles, warnings and missing values."""
    oracle = "An oracle sees the references: it is a yardstick, not a separator."
    return [
        *[oracle] * any(entry.system.kind == "oracle" for entry in entries),
        *grouped_notes(entries, lambda e: (f"W{note[1:]}" for note in e.run.record.warnings)),
        *grouped_notes(entries, lambda entry: _missing(entry, metrics)),
    ]


def _cell(line: Line, metric: str, winner: Entry | None) -> Cell:
    theirs = line.row.figures.get(metric) if line.row else None
    beside = "" if theirs is None else f" ({figure(theirs, metric)})"
    if line.entry is None:
        return Cell("–" if beside else "no run", beside)
    mean = line.entry.means.get(metric)
    if mean is None:
        return Cell("n/a", beside)
    mark = "‡" if _measured(line.entry, metric) < len(line.entry.scores) else ""
    rest = margin(mean, metric) + mark + beside
    return Cell(figure(mean.value, metric), rest, bold=line.entry is winner)


def _measured(entry: Entry, metric: str) -> int:
    return int(entry.run.scores[metric].count()) if metric in entry.run.record.metrics else 0


def _missing(entry: Entry, metrics: Sequence[str]) -> Iterable[str]:
    total = len(entry.scores)
    for metric in (name for name in metrics if name in entry.run.record.metrics):
        measured, counted = _measured(entry, metric), entry.scores[metric].count()
        if measured < total:
            fates = {
                f"counted as {entry.columns[metric].floor:g}": counted - measured,
                "left out because of the reference": total - counted,
            }
            rest = " and ".join(f"{count} {fate}" for fate, count in fates.items() if count)
            name = HEADINGS.get(metric, metric)
            yield f"‡ {name} scored {measured} of {total} sources, with {rest}"


def _sampled(study: Study) -> str:
    """What the intervals allow for."""
    speakers = {name for names in study.entries[0].speakers.values() for name in names}
    what = ["mixtures", *["their speakers"] * (len(speakers) >= FEWEST_SPEAKERS)]
    return " and ".join(what + ["training seeds"] * (study.seeds > 1))


def _hours(trainings: Sequence[TrainingRecord]) -> str:
    """Their range, on each kind of device."""
    by_unit: dict[str, set[float]] = {}
    for hours, unit in (training.effort for training in trainings):
        by_unit.setdefault(unit, set()).add(round(hours, 2))
    return " and ".join(
        " to ".join(f"{end:.2f}" for end in sorted({min(hours), max(hours)})) + f" {unit}"
        for unit, hours in by_unit.items()
    )


def _outside_the_budget(layout: Layout) -> list[str]:
    """A warning for each further row whose budget is like that of none of the paper's."""
    rows = {row: row.system.training for row in layout.filled.values() if row.system.training}
    if not rows:
        return []
    corpora = {digest for training in rows.values() for digest in training.corpora}
    warnings = {}
    for entry in layout.entries:
        training = entry.system.training
        if training and not any(like_budgets(entry, row) for row in rows):
            data = ", on other data" * (not training.corpora.keys() <= corpora)
            warnings[entry.name] = (
                f"Warning: the training budget of {entry.name} is unlike the other rows': "
                f"{training.examples:,} examples in {_hours([training])}{data}."
            )
    return list(warnings.values())


def _notes(study: Study, layout: Layout, metrics: Sequence[str]) -> list[str]:
    trainings = [entry.system.training for entry in layout.filled.values() if entry.system.training]
    notes = [
        f"The paper's figures are not measured here and come from another setting: "
        f"{paper.setting()}. Compare the order of the rows, not their level.",
        f"± gives the 95% interval over {_sampled(study)}. Bold beats every other system in paired "
        "tests, at a like training budget. SI-SDR and its improvement are in dB"
        + (", OVR is DNSMOS, and n/a was not measured." if study.test_set.speech else "."),
        layout.table.note,
    ]
    if not all_like_budgets(layout):
        steps = [training.steps for training in trainings]
        notes.append(
            f"Warning: the rows had unequal training budgets ({min(steps):,} to {max(steps):,} "
            f"steps, {_hours(trainings)}), so a difference between rows may come from the budget."
        )
    notes += _outside_the_budget(layout)
    if len({digest for training in trainings for digest in training.corpora}) > 1:
        notes.append("Warning: the rows were not all trained on the same data.")
    if any(entry.system.departures for entry in layout.entries):
        notes.append("Some systems depart from the paper's recipe: the README lists how.")
    if layout.shared_changes:
        notes.append(f"The paper's rows were run with {spell(layout.shared_changes)}.")
    notes += dict.fromkeys(
        f"With {entry.changes_name}: {spell(entry.changes)}."
        for line in layout.lines
        if (entry := line.entry) and not line.row and entry.changes_name != spell(entry.changes)
    )
    return notes + remarks_on(layout.entries, metrics)
