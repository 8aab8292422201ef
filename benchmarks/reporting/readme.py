"""A study's `README.md`."""

import statistics
from collections.abc import Iterable, Sequence

from benchmarks.reporting import claims, overview, sweeps
from benchmarks.reporting.claims import Verdict
from benchmarks.reporting.comparisons import all_like_budgets, from_reference, seed_means
from benchmarks.reporting.figures import FIGURES, as_pdf
from benchmarks.reporting.grouping import Study
from benchmarks.reporting.intervals import Interval
from benchmarks.reporting.markup import Grid, Record, bullets, markdown, markdown_text
from benchmarks.reporting.named_runs import Entry, seed_repeats, spell
from benchmarks.reporting.row_matching import Layout
from benchmarks.reporting.tables import HEADINGS, figure, grouped_notes, margin

MARK = "<!-- Written by `floss-bench report`, which overwrites any edit. -->"


def text(
    study: Study, tables: Iterable[Grid], verdicts: Sequence[Verdict], figures: Iterable[str]
) -> str:
    """The whole report, which shows the figures with the given file names."""
    lead = [MARK, f"# Study {markdown_text(study.name)}"]
    lead.append(bullets(overview.five_lines(study, verdicts)))
    lead += [f"Note: {markdown_text(paragraph)}" for paragraph in study.about]
    if not study.test_set.speech:
        lead.append(
            "**The voices are generated, and are not speech.** The scores and the verdicts hold "
            "for this task alone. Measures of speech quality mean nothing on it, and are left out."
        )
    elif study.test_set.synthetic:
        lead.append(
            "**The test speech is synthetic.** These scores show that the harness runs. They say "
            "nothing about real speech, nor about the paper's claims."
        )
    lead.append(
        f"Test set: {markdown_text(study.test_set.digest[:12])}. "
        "Also as LaTeX ([Table 1](table1.tex), [Table 2](table2.tex)) and as CSV "
        "([Table 1](table1.csv), [Table 2](table2.csv), [claims](claims.csv))."
    )
    grids = [
        *tables,
        _claims(study, verdicts),
        sweeps.at_one_step(study),
        sweeps.by_nfe(study),
        _seeds(study),
        _rank_correlations(study),
        *(_differences(study, layout) for layout in study.layouts),
        _systems(study),
    ]
    sections = [markdown(grid).rstrip() for grid in grids if grid.rows]
    images = [
        f"![{FIGURES[name].title}]({name}) [PDF]({as_pdf(name)})"
        for name in figures
        if name in FIGURES
    ]
    return "\n\n".join([*lead, *sections, *(["## Figures"] if images else []), *images]) + "\n"


def claim_records(study: Study, verdicts: Sequence[Verdict]) -> list[Record]:
    return [
        {
            "claim": verdict.claim.text,
            "verdict": verdict.outcome,
            "reason": verdict.reason,
            "metric": verdict.claim.metric,
            "difference": verdict.ours.value if verdict.ours else None,
            "low": verdict.ours.low if verdict.ours else None,
            "high": verdict.ours.high if verdict.ours else None,
            "seed_margin": verdict.seed_margin,
            "difference_paper": verdict.theirs,
            "synthetic_test_set": study.test_set.synthetic,
        }
        for verdict in verdicts
    ]


def _signed(interval: Interval | None, metric: str) -> str:
    return figure(interval.value, metric, "+") + margin(interval, metric) if interval else "–"


def _claims(study: Study, verdicts: Sequence[Verdict]) -> Grid:
    rows = []
    for verdict in verdicts:
        metric = verdict.claim.metric
        rows.append(
            [
                verdict.claim.text,
                verdict.outcome + (f" ({verdict.reason})" if verdict.reason else ""),
                HEADINGS[metric],
                _signed(verdict.ours, metric),
                "–" if verdict.seed_margin is None else f"±{figure(verdict.seed_margin, metric)}",
                overview.signed(verdict.theirs, metric),
            ]
        )
    return Grid(
        title="The paper's claims",
        caption=f"Ours: {study.caption}.",
        headings=["Claim", "Verdict", "Metric", "Ours", "Seed margin", "Paper"],
        rows=rows,
        notes=[
            claims.RULE,
            *(verdict.claim.note for verdict in verdicts if verdict.claim.note and verdict.ours),
            *_seed_notes(study),
            *_warm_start_notes(study),
        ],
        text_columns=3,
    )


def _seed_notes(study: Study) -> list[str]:
    if study.seeds > 1:
        return [f"Each side is the mean of {study.seeds} trainings, whose spread gives the margin."]
    if (repeated := _repeated(study)).keys() & set(study.filled.values()):
        return ["A row that was trained once is taken to be as noisy as the noisiest repeated row."]
    if repeated:
        return ["Only rows that are not the paper's have a second seed; `compare` tests those."]
    return [
        "Seed noise is unmeasured: no row was trained with a second seed. The intervals, and any "
        "bold figures, describe these checkpoints and not the methods."
    ]


def _repeated(study: Study) -> dict[Entry, dict[int, Entry]]:
    """The rows that were trained more than once, with their runs by training seed."""
    every: dict[Entry, dict[int, Entry]] = {}
    for entry in [*study.filled.values(), *study.layouts[-1].entries]:
        if not any(entry in repeats.values() for repeats in every.values()):
            every[entry] = seed_repeats(entry, study.entries)
    return {entry: repeats for entry, repeats in every.items() if len(repeats) > 1}


def _seeds(study: Study) -> Grid:
    repeated = _repeated(study)
    runs = [run for repeats in repeated.values() for run in repeats.values()]
    metrics = [name for name in HEADINGS if any(name in run.means for run in runs)]
    rows = []
    for entry, repeats in repeated.items():
        means = {name: seed_means(study, entry, name) for name in metrics}
        for seed in sorted(repeats):
            cells = [figure(of[seed], name) if seed in of else "n/a" for name, of in means.items()]
            rows.append([entry.full_name, str(seed), *cells])
        spreads = [
            figure(statistics.stdev(of.values()), name) if len(of) > 1 else "n/a"
            for name, of in means.items()
        ]
        rows.append(["", "standard deviation", *spreads])
    return Grid(
        title="Seed noise",
        caption=f"Trainings that differ in their seed alone: {study.caption}.",
        headings=["System", "Training seed", *(HEADINGS[name] for name in metrics)],
        rows=rows,
        text_columns=2,
    )


def _warm_start_notes(study: Study) -> list[str]:
    """Trainings whose dev scores agree to the last digit through the warm start shared it."""
    sharers: dict[tuple[tuple[int, float], ...], list[str]] = {}
    for entry in study.layouts[0].entries:
        if (training := entry.system.training) and training.warm_start_steps:
            curve = tuple(at for at in training.dev_curve if 0 < at[0] <= training.warm_start_steps)
            sharers.setdefault(curve, []).append(entry.title)
    return [
        f"One warm start serves {', '.join(titles)}: comparisons among them cover only the second "
        "stage of training."
        for curve, titles in sharers.items()
        if curve and len(titles) > 1
    ]


def _rank_correlations(study: Study) -> Grid:
    return Grid(
        title="Rank correlation with the paper",
        caption=f"Spearman's ρ between the paper's rows and ours: {study.caption}. With so few "
        "rows it describes the order and tests nothing. Unlike budgets may decide that order.",
        headings=["Table", "Budgets", "Metric", "Rows", "ρ"],
        rows=[
            [
                str(layout.table.number),
                "like" if all_like_budgets(layout) else "unlike",
                HEADINGS[metric],
                str(found[1]),
                f"{found[0]:+z.2f}",
            ]
            for layout in study.layouts
            for metric in layout.table.metrics
            if (found := claims.rank_correlation(layout, metric))
        ],
        text_columns=3,
    )


def _differences(study: Study, layout: Layout) -> Grid:
    table = layout.table
    lacks_si_sdr = any("si_sdr" not in entry.means for entry in layout.entries)
    compared = [*["si_sdri"] * lacks_si_sdr, *table.metrics]
    differences = from_reference(layout, compared)
    metrics = [name for name in compared if any(name in found for _, found in differences)]
    reference = layout.filled[table.reference].full_name if differences else ""
    return Grid(
        title=f"Paired differences in Table {table.number}",
        caption=f"Each row minus {reference}: {study.caption}. The intervals hold together at 95%, "
        "and leave out seed noise.",
        headings=[*table.headings, *(HEADINGS[name] for name in metrics)],
        rows=[
            [*line.cells, *(_signed(found.get(name), name) for name in metrics)]
            for line, found in differences
            if found
        ],
        text_columns=len(table.headings),
    )


def _systems(study: Study) -> Grid:
    entries = list(dict.fromkeys(entry for layout in study.layouts for entry in layout.entries))
    departures = list(dict.fromkeys(text for entry in entries for text in entry.system.departures))
    # The runs of one checkpoint at several NFE make equal rows, which are shown once.
    rows = dict.fromkeys(_system_row(entry, departures) for entry in entries)
    changes = {entry.changes_name: spell(entry.changes) for entry in entries}
    return Grid(
        title="Systems",
        headings=[
            *("System", "Trained on", "Departures", "Parameters"),
            *("Steps", "Of which warm start", "Examples", "FLOPs", "Time"),
        ],
        rows=list(rows),
        notes=[
            *(f"Departure {n}: {text.rstrip('.')}." for n, text in enumerate(departures, start=1)),
            *(f"With {name}: {text}." for name, text in changes.items() if name != text),
            *grouped_notes(entries, _plain_notes),
        ],
        text_columns=3,
    )


def _plain_notes(entry: Entry) -> list[str]:
    """A run's notes but for the warnings, which stand under the tables."""
    record = entry.run.record
    return [f"Note: {note.rstrip('.')}" for note in record.notes if note not in record.warnings]


def _system_row(entry: Entry, departures: Sequence[str]) -> tuple[str, ...]:
    system, training = entry.system, entry.system.training
    numbers = sorted(departures.index(text) + 1 for text in system.departures)
    listed = ", ".join(map(str, numbers)) or "–"
    parameters = f"{system.parameters:,}" if system.parameters else "–"
    if training is None:
        return entry.name, "–", listed, parameters, *["–"] * 5
    return (
        entry.name,
        f"{', then '.join(training.corpora.values())} ({training.device}, {training.precision})",
        listed,
        parameters,
        *(f"{count:,}" for count in (training.steps, training.warm_start_steps, training.examples)),
        f"{training.flops:.1e}" if training.flops else "–",
        "{:.2f} {}".format(*training.effort),
    )
