"""A study's figures, as PNG and PDF. Colours are Okabe and Ito's, and a marker repeats each one."""

import io
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image

from benchmarks.reporting import sweeps
from benchmarks.reporting.comparisons import all_like_budgets, from_reference, seed_margin
from benchmarks.reporting.grouping import Study
from benchmarks.reporting.intervals import Interval
from benchmarks.reporting.named_runs import Entry
from benchmarks.reporting.row_matching import Layout
from benchmarks.storage.records import COUNTED_SECONDS, Ancestor, SystemRecord, TrainingRecord
from benchmarks.storage.runs import KEYS

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "osD^vPX<>hp"
LINES = ("-", "--", ":", "-.")  # tell apart the lines of one colour
SNR_BINS = 6
_SI_SDRI = "SI-SDRi (dB)"
_ON_DEV = (
    "{study.scale} scale, {study.test_set.name}; validation may take fewer NFE than the tables"
)
_STYLE = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "grid.color": "0.92",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 6,
    "text.parse_math": False,
}


@dataclass(frozen=True)
class Plot:
    """A figure: its title, and a function that draws whatever the records allow.

    Attributes:
        caption: What stands under the title, as a format string.
    """

    title: str
    draw: Callable[[Study, Axes], None]
    caption: str = "{study.caption}"


def draw(study: Study) -> dict[str, bytes]:
    """The figures that the study has data for, by file name."""
    drawn = {}
    with styled():
        for name, plot in FIGURES.items():
            figure = Figure(figsize=(8, 4), dpi=100, layout="constrained")
            axes = figure.subplots()
            plot.draw(study, axes)
            if not axes.has_data():
                continue
            title = f"{plot.title}\n{textwrap.fill(plot.caption.format(study=study), 110)}"
            figure.suptitle(title, x=0.01, ha="left", fontsize=9)
            lines = sum(label.count("\n") + 1 for label in axes.get_legend_handles_labels()[1])
            figure.set_figheight(max(4, 1.2 + 0.18 * lines))
            figure.legend(loc="outside right center")
            drawn[name], drawn[as_pdf(name)] = _png(figure), _pdf(figure)
    return drawn


@contextmanager
def styled() -> Iterator[None]:
    """The context in which to make and save a figure."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def as_pdf(name: str) -> str:
    """The name of a figure's other file."""
    return name.removesuffix(".png") + ".pdf"


def _pdf(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="pdf", metadata={"CreationDate": None})
    return buffer.getvalue()


def _png(figure: Figure) -> bytes:
    """With a palette, which takes a third of the bytes."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(buffer, "PNG")
    return buffer.getvalue()


def _against_nfe(study: Study, axes: Axes) -> None:
    lines = sweeps.series(study)
    if len(ticks := sorted({run.nfe or 0 for runs in lines.values() for run in runs})) > 1:
        for name, runs in lines.items():
            weights = sweeps.same_weights(study, runs[0])
            own = next(entry for entry in study.layouts[-1].entries if entry in weights)
            look = _look(study.layouts[-1], own.name)
            look["label"] = _short(name)
            if name != own.name:  # the same checkpoint with another schedule or sampler
                look |= {"marker": "*", "markersize": 11, "linestyle": "none"}
            means = [run.means["si_sdri"] for run in runs]
            axes.errorbar(
                [run.nfe or 0 for run in runs], [m.value for m in means], _sides(means), **look
            )
        axes.set(xscale="log", xlabel="Network evaluations (NFE)", ylabel=_SI_SDRI)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()


def _against_compute(study: Study, axes: Axes) -> None:
    """FLOPs if every run has them, since seconds depend on the machine and its load."""
    records = {entry: entry.run.record for entry in _compared(study, "si_sdri") if entry.nfe}
    costs = {entry: (record.separation_flops or 0) / 1e9 for entry, record in records.items()}
    xlabel = f"GFLOP to separate {COUNTED_SECONDS:g} s"
    if not all(costs.values()):
        costs = {
            entry: record.separation_seconds / study.test_set.mixtures
            for entry, record in records.items()
            if record.separation_seconds
        }
        devices = ", ".join(sorted({records[entry].device or "unknown" for entry in costs}))
        xlabel = f"Seconds to separate a mixture, as timed in each run ({devices})"
    if len(costs) > 1:
        _systems(study, axes, list(costs), costs.get, "si_sdri")
        axes.set(xscale="log", xlabel=xlabel, ylabel=_SI_SDRI)
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())


def _against_dnsmos(study: Study, axes: Axes) -> None:
    entries = [entry for entry in _compared(study, "si_sdr") if "dnsmos_ovr" in entry.means]
    if len(entries) > 1:
        _systems(study, axes, entries, lambda entry: entry.means["dnsmos_ovr"].value, "si_sdr")
        axes.set(xlabel="DNSMOS OVR (small numbers give the NFE)", ylabel="SI-SDR (dB)")
        for entry in entries:
            line = [one.means["dnsmos_ovr"].value for one in entries if one.name == entry.name]
            if len(line) > 1 and entry in study.filled.values():
                point = entry.means["dnsmos_ovr"].value, entry.means["si_sdr"].value
                offset = (5, 4) if point[0] == max(line) else (-9, 4)  # apart, if points are not
                axes.annotate(f"{entry.nfe:g}", point, offset, textcoords="offset points", size=7)


def _against_input_snr(study: Study, axes: Axes) -> None:
    entries = [entry for entry in _compared(study, "si_sdri") if "si_sdr" in entry.means]
    if not entries or len(snr := _input_snr(entries)) < 2 * SNR_BINS:
        return
    bins = (snr.rank(method="first") - 1) * SNR_BINS // len(snr)
    seen: list[str] = []
    for entry in entries:
        dashes = LINES[seen.count(entry.name) % len(LINES)]
        seen.append(entry.name)
        means = entry.scores["si_sdri"].reindex(snr.index).groupby(bins).mean()
        look = _look(study.layouts[-1], entry.name)
        look.update(label=_short(entry.full_name), linestyle=dashes)
        axes.plot(snr.groupby(bins).mean(), means, **look)
    axes.set(xlabel=f"Input SNR of the source (dB), in {SNR_BINS} equal groups", ylabel=_SI_SDRI)


def _ablation(study: Study, axes: Axes) -> None:
    layout = study.layouts[0]
    found = [
        (line.cells, line.row, line.entry, differences["si_sdr"])
        for line, differences in from_reference(layout, layout.table.metrics)
        if line.row and "si_sdr" in differences
    ]
    if not found:
        return
    cells, rows, entries, ours = zip(*found, strict=True)
    reference = next(row for row in layout.table.rows if row.id == layout.table.reference)
    theirs = [row.figures["si_sdr"] - reference.figures["si_sdr"] for row in rows]
    places = np.arange(len(rows))
    axes.axvline(0, color="0.4", linewidth=0.8)
    margins = [
        seed_margin(study, entry, layout.filled[reference.id], "si_sdr") for entry in entries
    ]
    if None not in margins:
        half = np.array(margins)
        axes.barh(places, 2 * half, 1, -half, color="0.5", alpha=0.2, label="Seed margin")
        axes.use_sticky_edges = False
    values = [interval.value for interval in ours]
    label = "Ours, with corrected\n95% interval"
    axes.errorbar(values, places - 0.1, xerr=_sides(ours), fmt="o", color=COLOURS[0], label=label)
    label = "The paper's, at its\nscale and on its data"
    axes.plot(theirs, places + 0.1, "D", color=COLOURS[1], fillstyle="none", label=label)
    axes.set_yticks(places, [f"{_short(first)}: {' / '.join(rest)}" for first, *rest in cells])
    axes.invert_yaxis()
    warning = "" if all_like_budgets(layout) else "; the training budgets were unequal"
    axes.set_xlabel(f"SI-SDR minus that of row {reference.cells[0]} (dB){warning}")


def _learning_by_step(study: Study, axes: Axes) -> None:
    _curves(study.layouts[0], axes, lambda _, steps: steps)
    axes.set_xlabel("Training steps")


def _learning_by_time(study: Study, axes: Axes) -> None:
    layout = study.layouts[-1]
    trainings = [entry.system.training for entry in layout.entries]
    units = dict.fromkeys(training.effort[1] for training in trainings if training)
    _curves(layout, axes, _hours_at)
    axes.set_xlabel(f"Training in {' or '.join(units)}, spread evenly over the audio heard")


def _hours_at(system: SystemRecord, steps: np.ndarray) -> np.ndarray:
    """Only the total is stored, and the rounds of a lineage may differ in their batches."""
    training = system.training
    assert training
    rounds: list[Ancestor | TrainingRecord] = [*training.lineage, training]
    seconds = [each.example_seconds for each in training.lineage]
    seconds.append(system.settings.get("data.train_seconds", 1.0))
    heard = np.cumsum(np.diff([0, *(each.examples for each in rounds)]) * seconds)
    hours = heard / heard[-1] * training.effort[0]
    return np.interp(steps, [0, *(each.steps for each in rounds)], [0, *hours])


def _curves(
    layout: Layout, axes: Axes, place: Callable[[SystemRecord, np.ndarray], np.ndarray]
) -> None:
    """A line for each row, with its steps where `place` says, in a band that holds its seeds."""
    for name, entry in {entry.name: entry for entry in layout.entries}.items():
        training = entry.system.training
        if training and len(training.dev_curve) > 1:
            seeds = [each.system.training or training for each in entry.members or [entry]]
            curves = pd.DataFrame([dict(each.dev_curve) for each in seeds])
            x, look = place(entry.system, curves.columns.to_numpy()), _look(layout, name)
            axes.plot(x, curves.mean(), markevery=max(1, len(x) // 8), **look)
            if entry.members:
                axes.fill_between(
                    x, curves.min(), curves.max(), color=look["color"], alpha=0.15, lw=0
                )
    axes.set_ylabel("SI-SDRi on each training's dev set (dB)")


def _input_snr(entries: Sequence[Entry]) -> pd.Series:
    """The SI-SDR of the mixture for each source, from the first run that measured it."""
    measured = [entry.run.scores.set_index(KEYS) for entry in entries]
    snr = pd.concat([scores["si_sdr"] - scores["si_sdri"] for scores in measured])
    return snr.groupby(level=KEYS).first().dropna()


def _compared(study: Study, metric: str) -> list[Entry]:
    """The runs of Table 2 that have the metric."""
    return [entry for entry in study.layouts[-1].entries if metric in entry.means]


def _systems(
    study: Study, axes: Axes, entries: Sequence[Entry], x: Callable[[Entry], Any], metric: str
) -> None:
    """A line for each system through its runs, in order of NFE."""
    for name in dict.fromkeys(entry.name for entry in entries):
        runs = sorted((run for run in entries if run.name == name), key=lambda run: run.nfe or 0)
        means = [run.means[metric] for run in runs]
        values = [mean.value for mean in means]
        axes.errorbar(list(map(x, runs)), values, _sides(means), **_look(study.layouts[-1], name))


def _look(layout: Layout, name: str) -> dict[str, Any]:
    """How a system is drawn in all figures on a table; hollow if it is not in the paper."""
    index = list(dict.fromkeys(entry.name for entry in layout.entries)).index(name)
    in_paper = any(entry.name == name for entry in layout.filled.values())
    return {
        "zorder": 3 if in_paper else 2,
        "fillstyle": "full" if in_paper else "none",
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": LINES[index // len(COLOURS) % len(LINES)],
        "marker": MARKERS[index % len(MARKERS)],
        "label": _short(name),
    }


def _short(name: str) -> str:
    # Matplotlib leaves a label that starts with an underscore out of the legend.
    return textwrap.fill(name, 40, max_lines=3, initial_indent=" " if name[:1] == "_" else "")


def _sides(intervals: Iterable[Interval]) -> np.ndarray:
    return np.abs([[one.value - one.low, one.high - one.value] for one in intervals]).T


FIGURES = {
    "ablation.png": Plot("Each ablation against the reference row", _ablation),
    "nfe.png": Plot("Quality against NFE, with 95% intervals", _against_nfe),
    "compute.png": Plot("Quality against compute, with 95% intervals", _against_compute),
    "dnsmos.png": Plot("SI-SDR, with 95% intervals, against DNSMOS", _against_dnsmos),
    "input-snr.png": Plot("Improvement against input SNR", _against_input_snr),
    "learning-table1.png": Plot("Learning curves of Table 1", _learning_by_step, _ON_DEV),
    "learning-table2.png": Plot("Learning curves of Table 2", _learning_by_time, _ON_DEV),
}
