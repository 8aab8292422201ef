"""The tables and the plot of a user's own rows, all on one test set."""

import io
import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from benchmarks.reporting import claims, figures, tables
from benchmarks.reporting.comparisons import like_budgets
from benchmarks.reporting.grouping import caption_of
from benchmarks.reporting.intervals import Interval
from benchmarks.reporting.markup import Cell, Grid, Record
from benchmarks.reporting.named_runs import spell
from benchmarks.reporting.own_rows import Row, paired
from benchmarks.storage.records import Column
from benchmarks.studies.study_file import OwnClaim
from methods.errors import InputError, unknown_name

HOLDS = "holds"


@dataclass(frozen=True)
class OwnTable:
    """Rows that can be compared, and what is asked of them."""

    title: str
    rows: Sequence[Row]
    wanted: Sequence[str] | None
    baseline: Row | None
    claims: Sequence[OwnClaim] = ()

    @cached_property
    def columns(self) -> dict[str, Column]:
        """The metrics that were asked for, or else all that any row has."""
        found: dict[str, Column] = {}
        for run in (run for row in self.rows for run in row.runs):
            for name in (name for name in run.columns if name in run.means):
                if self.wanted and name not in self.wanted:
                    continue
                if found.setdefault(name, run.columns[name]) != run.columns[name]:
                    raise InputError(
                        f"{run.run.folder}: its {name} is of another version than the other "
                        "runs'; score them again, or leave it out of --metrics"
                    )
        for name in set(self.wanted or ()) - found.keys():
            raise unknown_name("metric of these runs", name, self.rows[0].entry.means)
        return {name: found[name] for name in self.wanted or found}

    @cached_property
    def differences(self) -> dict[tuple[str, str], Interval]:
        """From the baseline, by label and metric, corrected as one family."""
        if (baseline := self.baseline) is None:
            return {}
        pairs = [(row, m) for row in self.rows if row is not baseline for m in self.columns]
        found = {(row.label, m): paired(row, baseline, m, len(pairs)) for row, m in pairs}
        return {key: interval for key, interval in found.items() if interval}

    @property
    def caption(self) -> str:
        return caption_of(self.rows[0].entry.run.record.test_set)

    def grids(self) -> list[Grid]:
        """The means, the differences from the baseline if there are any, and the claims."""
        return [self._means(), *self._against_the_baseline(), *self._claims()]

    def records(self) -> list[Record]:
        """A line for each row and metric."""
        found: list[Record] = []
        for row, metric in ((row, m) for row in self.rows for m in self.columns):
            if mean := row.entry.means.get(metric):
                lead = self.differences.get((row.label, metric), Interval(math.nan))
                found.append(
                    {
                        "test_set": row.entry.run.record.test_set.name,
                        "system": row.label,
                        "nfe": row.entry.nfe,
                        "seeds": len(row.runs),
                        "metric": metric,
                        **{"mean": mean.value, "low": mean.low, "high": mean.high},
                        "seed_sd": row.spread(metric),
                        "difference": lead.value,
                        **{"difference_low": lead.low, "difference_high": lead.high},
                    }
                )
        return found

    def plot(self) -> Figure:
        """A panel for each metric, with every row's interval and the mean of each of its seeds."""
        count, places = len(self.columns), range(len(self.rows))
        size = 2 + 2.2 * count, 1.2 + 0.3 * len(self.rows)
        figure = Figure(figsize=size, layout="constrained")
        panels = figure.subplots(1, count, sharey=True, squeeze=False)[0]
        for axes, metric in zip(panels, self.columns, strict=True):
            for place, row in enumerate(self.rows):
                if mean := row.entry.means.get(metric):
                    colour = figures.COLOURS[row is self.baseline]
                    axes.errorbar(mean.value, place, xerr=mean.margin, fmt="o", color=colour)
                    axes.plot(row.by_seed(metric), [place] * len(row.runs), "|", color="black")
            axes.set_xlabel(self._heading(metric))
        panels[0].set_yticks(places, [row.label for row in self.rows])
        panels[0].set_ylim(len(self.rows) - 0.5, -0.5)
        title = textwrap.fill(f"{self.title}: {self.caption}", round(14 * size[0]))
        figure.suptitle(title, x=0.01, ha="left", fontsize=9)
        return figure

    def _heading(self, metric: str) -> str:
        heading = tables.HEADINGS.get(metric, metric.upper() if len(metric) < 4 else metric)
        column = self.columns.get(metric)
        return heading + " ↓" * (column is not None and not column.higher_is_better)

    def _means(self) -> Grid:
        def cell(row: Row, metric: str) -> str:
            if (mean := row.entry.means.get(metric)) is None:
                return "n/a"
            spread = row.spread(metric)
            seeds = "" if spread is None else f" ({tables.figure(spread, metric)})"
            return tables.figure(mean.value, metric) + tables.margin(mean, metric) + seeds

        runs = [run for row in self.rows for run in row.runs]
        notes = [
            "± gives the 95% interval over the mixtures, and over the seeds if there are several."
        ]
        if any(row.entry.members for row in self.rows):
            notes.append("In parentheses is the standard deviation between the seeds.")
        if not all(column.higher_is_better for column in self.columns.values()):
            notes.append("↓ marks a metric for which lower is better.")
        notes += dict.fromkeys(
            f"With {run.changes_name}: {spell(run.changes)}."
            for row in self.rows
            if (run := row.entry).changes and run.changes_name in row.label.split(", ")
            if run.changes_name != spell(run.changes)
        )
        corpora = {tuple(run.system.training.corpora) for run in runs if run.system.training}
        if len(corpora) > 1:
            notes.append("Warning: the rows were not all trained on the same data.")
        notes += tables.remarks_on(runs, list(self.columns))
        return Grid(
            title=self.title,
            caption=f"{self.caption}.",
            headings=["System", "NFE", "Seeds", *map(self._heading, self.columns)],
            rows=[
                [
                    row.label,
                    f"{row.entry.nfe:g}" if row.entry.nfe else "–",
                    str(len(row.runs)),
                    *(cell(row, metric) for metric in self.columns),
                ]
                for row in self.rows
            ],
            notes=notes,
        )

    def _against_the_baseline(self) -> list[Grid]:
        if not (self.differences and (baseline := self.baseline)):
            return []

        def cell(row: Row, metric: str) -> Cell:
            if (lead := self.differences.get((row.label, metric))) is None:
                return Cell("n/a")
            figure, is_clear = tables.figure(lead.value, metric, "+"), lead.low > 0 or lead.high < 0
            return Cell(figure, tables.margin(lead, metric), bold=is_clear)

        others = [row for row in self.rows if row is not baseline]
        notes = [
            "Paired on the same mixtures. The intervals hold together at 95%, and bold ones leave "
            "out zero."
        ]
        if once := [r.label for r in others if not (r.entry.members or baseline.entry.members)]:
            notes.append(f"One seed on each side, so seed noise is not counted: {'; '.join(once)}.")
        if unlike := [row.label for row in others if not like_budgets(row.entry, baseline.entry)]:
            notes.append(f"Warning: trained with another budget: {'; '.join(unlike)}.")
        return [
            Grid(
                title=f"Difference from {baseline.label}",
                caption=f"{self.caption}.",
                headings=["System", *map(self._heading, self.columns)],
                rows=[[row.label, *(cell(row, m) for m in self.columns)] for row in others],
                notes=notes,
            )
        ]

    def _claims(self) -> list[Grid]:
        rows, lines = {row.label: row for row in self.rows}, []
        for claim in self.claims:
            sides, metric = (rows[claim.better], rows[claim.worse]), claim.metric
            verdict, figure = claims.NOT_TESTED, "n/a"
            if metric in self.columns and (lead := paired(*sides, metric, len(self.claims))):
                above, below = lead.low > 0, lead.high < 0
                holds, fails = (
                    (above, below) if self.columns[metric].higher_is_better else (below, above)
                )
                verdict = HOLDS if holds else claims.REVERSED if fails else claims.NO_DIFFERENCE
                verdict += " (one seed)" * (not any(side.entry.members for side in sides))
                figure = tables.figure(lead.value, metric, "+") + tables.margin(lead, metric)
            text = claim.text or f"{claim.better} beats {claim.worse}"
            lines.append([text, verdict, self._heading(metric), figure])
        headings = ["Claim", "Verdict", "Metric", "Difference"]
        return [Grid("Claims", headings, lines, caption=f"{self.caption}.", text_columns=3)] * bool(
            lines
        )


def as_pdf(own: Sequence[OwnTable]) -> bytes:
    """The plots, a page for each table."""
    buffer = io.BytesIO()
    with figures.styled(), PdfPages(buffer, metadata={"CreationDate": None}) as pages:
        for table in own:
            pages.savefig(table.plot())
    return buffer.getvalue()
