"""A report's `README.md`: the summary, the tables, and then each section that has data."""

from collections.abc import Sequence
from itertools import combinations

from scipy import stats

from benchmarks.metrics.built_in import BAND_ERRORS
from benchmarks.reporting import notes, overview, sweeps
from benchmarks.reporting import tables as grids
from benchmarks.reporting.entries import Entry, seeds_of, spell
from benchmarks.reporting.filled import Table
from benchmarks.reporting.markup import Grid, bullets, markdown, markdown_text, template_environment
from benchmarks.reporting.numbers import HEADINGS, figure, heading
from benchmarks.reporting.statistics import LIKE_BUDGETS, budget_ratio
from benchmarks.reporting.verdicts import Verdict
from benchmarks.storage.text import read_text

ABOUT_FILE = "about.txt"
"""Beside a study's runs: what its reader must know, in the words of whoever made it."""
FEWEST_RANKED = 4


def text(
    title: str, tables: Sequence[Table], verdicts: Sequence[Verdict], files: Sequence[str]
) -> str:
    """The whole page, which leads to the report's other `files`."""
    tables = [table for table in tables if table.entries]
    papers = [table for table in tables if table.number]
    entries = list({entry: None for table in tables for entry in table.entries})
    sections = [
        *map(grids.means, tables),
        grids.claims(tables, [each for each in verdicts if each.ours or not papers]),
        _stalled(tables),
        *(grids.means(table, of_controls=True) for table in papers),
        *(sweeps.at_one_step(t) if t.number == 1 else sweeps.by_nfe(t) for t in papers),
        *map(grids.differences, tables),
        _seeds(entries),
        _rank_correlations(papers),
        _systems(entries),
    ]
    about = sorted({entry.run.folder.parent / ABOUT_FILE for entry in entries if papers})
    template = template_environment().get_template("page.md.jinja")
    return template.render(
        {"text": markdown_text, "title": title, "tables": tables, "files": files},
        summary=bullets(overview.summary(tables, verdicts)),
        about=[read_text(path) for path in about if path.is_file()],
        sections=[markdown(grid) for grid in sections if grid.rows],
    )


def rank_correlation(table: Table, metric: str) -> tuple[float, int] | None:
    """Spearman's ρ with the paper, and the rows behind it. None if they are too few, or all tie."""
    pairs = [
        (line.entry.scores[metric].mean(), line.published[metric])
        for line in table.lines
        if line.published and line.entry and metric in line.entry.columns and not line.entry.stalled
    ]
    sides = list(zip(*pairs, strict=True))
    if len(pairs) < FEWEST_RANKED or any(len(set(side)) == 1 for side in sides):
        return None
    return float(stats.spearmanr(*sides).statistic), len(pairs)


def _stalled(tables: Sequence[Table]) -> Grid:
    """What happened to each training that did not learn: its curve, and its error by band."""
    rows = {}
    for table in tables:
        for entry in (entry for entry in table.entries if entry.stalled):
            banded = [e for e in table.results.same_weights(entry) if BAND_ERRORS[0] in e.columns]
            least = min(banded, key=lambda each: each.nfe or 0, default=None)
            for system in (run.record.system for run in entry.runs):
                if (training := system.training) and training.seed in entry.stalled:
                    inherited = max((each.steps for each in training.lineage), default=-1)
                    scores = [score for step, score in training.dev_curve if step > inherited]
                    marks = sorted({(len(scores) * n - 1) // 4 for n in range(1, 5) if scores})
                    errors = "–"
                    if least and system.checkpoint_digest in least.weights:
                        own = least.by_run.iloc[least.weights.index(system.checkpoint_digest)]
                        errors = ", ".join(f"{own[name]:+z.1f}" for name in BAND_ERRORS)
                    curve = ", ".join(f"{scores[mark]:z.1f}" for mark in marks)
                    rows[entry.name, str(training.seed)] = curve, errors
    return Grid(
        title="Trainings that did not learn",
        headings=["System", "Seed", "Dev SI-SDRi after each quarter", "Error by band"],
        rows=[[*key, *cells] for key, cells in rows.items()],
        notes=[
            "The error by band is in dB against that of half the mixture, up to 400 Hz, 1 kHz, "
            "2 kHz and beyond, at the least NFE for which it was scored. Near 0, nothing separates."
        ],
        text_columns=2,
    )


def _seeds(entries: Sequence[Entry]) -> Grid:
    repeated = [entry for entry in entries if len(entry.runs) > 1]
    metrics = list({name: None for entry in repeated for name in entry.columns})
    metrics = [name for name in metrics if name in HEADINGS] or metrics
    rows = []
    for entry in repeated:
        means = entry.by_run.reindex(columns=metrics)
        seeds = [str(seeds_of(run)[0 if entry.is_retrained else 1]) for run in entry.runs]
        lines = [*zip(seeds, means.to_dict("records"), strict=True)]
        for seed, own in [*lines, ("standard deviation", means.std().to_dict())]:
            cells = [figure(own[name], name).replace("nan", "n/a") for name in metrics]
            rows.append([entry.full_name, seed, *cells])
    return Grid(
        title="Seed noise",
        caption="The seed is that of the training or, for one checkpoint, of the sampler.",
        headings=["System", "Seed", *(heading(name, repeated) for name in metrics)],
        rows=rows,
        text_columns=2,
    )


def _rank_correlations(tables: Sequence[Table]) -> Grid:
    rows = []
    for table in tables:
        theirs = [line.entry for line in table.lines if line.entry and line.published]
        is_like = all(budget_ratio(*pair) <= LIKE_BUDGETS for pair in combinations(theirs, 2))
        for metric in table.published:
            if found := rank_correlation(table, metric):
                cells = "like" if is_like else "unlike", heading(metric), str(found[1])
                rows.append([str(table.number), *cells, f"{found[0]:+z.2f}"])
    return Grid(
        title="Rank correlation with the paper",
        caption="Spearman's ρ between the paper's rows and those of ours that learned. With so few "
        "rows it describes the order and tests nothing. Unlike budgets may decide that order.",
        headings=["Table", "Budgets", "Metric", "Rows", "ρ"],
        rows=rows,
        text_columns=3,
    )


def _systems(entries: Sequence[Entry]) -> Grid:
    departures = list(dict.fromkeys(text for entry in entries for text in entry.system.departures))
    # The runs of one checkpoint at several NFE make equal rows, which are shown once.
    rows = dict.fromkeys(_system_row(entry, departures) for entry in entries)
    changes = {entry.changes_name or entry.name: spell(entry.changes) for entry in entries}
    return Grid(
        title="Systems",
        headings=[
            *("System", "Trained on", "Departures", "Parameters"),
            *("Steps", "Of which warm start", "Examples", "FLOPs", "Time"),
        ],
        rows=list(rows),
        notes=[
            *(f"Departure {n}: {text.rstrip('.')}." for n, text in enumerate(departures, start=1)),
            *(
                f"Changed for “{name}”: {text}."
                for name, text in changes.items()
                if text and name != text
            ),
            *_shared_warm_starts(entries),
            *notes.grouped(entries, _plain_notes),
        ],
        text_columns=3,
    )


def _shared_warm_starts(entries: Sequence[Entry]) -> list[str]:
    """Trainings whose dev scores agree to the last digit through the warm start shared it."""
    sharers: dict[tuple[tuple[int, float], ...], dict[str, None]] = {}
    for entry in entries:
        if (training := entry.system.training) and training.warm_start_steps:
            curve = tuple(at for at in training.dev_curve if 0 < at[0] <= training.warm_start_steps)
            sharers.setdefault(curve, {})[entry.title] = None
    return [
        f"One warm start serves {', '.join(titles)}: comparisons among them cover only the second "
        "stage of training."
        for curve, titles in sharers.items()
        if curve and len(titles) > 1
    ]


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
