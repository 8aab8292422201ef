"""A speed record as Markdown."""

from statistics import median

from benchmarks.reporting.markup import Grid, bullets, markdown
from benchmarks.timing.record import Loading, SpeedRecord, Training


def render(record: SpeedRecord) -> str:
    """The set-up, then a section for each table that has rows."""
    grids = [_training(record), _cost(record), _data(record), _separation(record), _harness(record)]
    return "\n".join([_set_up(record), *(markdown(grid) for grid in grids if grid.rows)])


def _set_up(record: SpeedRecord) -> str:
    machine = record.machine
    variables = "".join(f"{name}={value} " for name, value in machine.environment.items())
    facts = [
        f"Hardware: {machine.processor}, {machine.system}. Logical cores: {machine.cores}. "
        f"PyTorch threads: {machine.threads}. Device: {machine.device}.",
        f"Software: {', '.join(f'{name} {v}' for name, v in machine.versions.items())}.",
        f"Corpus: {record.corpus}. Scale: {record.scale}. Date: {record.finished[:10]}.",
        *(f"Failed: {failure}." for failure in record.failures),
    ]
    return f"## Set-up\n\n```sh\n{variables}{record.command}\n```\n\n{bullets(facts)}\n"


def _training(record: SpeedRecord) -> Grid:
    return Grid(
        "Training speed",
        [
            *("Method", "Precision", "Step (ms)", "Examples/s", "Plain step (ms)", "Speed-up"),
            *("Peak (GFLOP/s)", "Share of peak"),
        ],
        [
            [
                _stage(each),
                each.precision,
                _figure(median(each.seconds), ",.0f", 1e-3),
                _figure(each.examples_per_second, ",.1f"),
                _figure(median(each.plain_seconds), ",.0f", 1e-3),
                _figure(each.speedup, ".2f"),
                _figure(each.peak_flops_per_second, ",.0f", 1e9),
                _figure(each.share_of_peak, ".0%"),
            ]
            for each in record.training
        ],
        text_columns=2,
    )


def _cost(record: SpeedRecord) -> Grid:
    return Grid(
        "Training size",
        ["Method", "Batch", "Parameters", "GFLOP/example", "Start (s)", "Memory (MB)"],
        [
            [
                _stage(each),
                f"{each.batch_size} × {each.example_seconds:g} s",
                _figure(each.parameters, ",.0f"),
                _figure(each.example_flops, ",.2f", 1e9),
                _figure(each.start_seconds, ".1f"),
                _figure(each.peak_bytes, ",.0f", 1e6),
            ]
            for each in record.training
        ],
        text_columns=2,
    )


def _data(record: SpeedRecord) -> Grid:
    def share(loading: Loading) -> float | None:
        steps = [median(each.seconds) for each in record.training if each.method == loading.method]
        return loading.batch_seconds / min(steps) if steps else None

    return Grid(
        "Waiting for data",
        ["Method", "Batches", "Wait (ms)", "Share of a step"],
        [
            [
                each.method,
                _figure(each.batches, ",.0f"),
                _figure(each.batch_seconds, ",.1f", 1e-3),
                _figure(share(each), ".1%"),
            ]
            for each in record.data
        ],
    )


def _separation(record: SpeedRecord) -> Grid:
    return Grid(
        "Separation",
        [
            *("Method", "Precision", "NFE", "Audio (s)", "GFLOP", "Real-time factor"),
            *("Times real time", "Memory (MB)"),
        ],
        [
            [
                each.method,
                each.precision,
                str(each.nfe),
                _figure(each.audio_seconds, "g"),
                _figure(each.flops, ",.1f", 1e9),
                _figure(each.real_time_factor, ".4f"),
                _figure(1 / each.real_time_factor, ",.1f"),
                _figure(each.peak_bytes, ",.0f", 1e6),
            ]
            for each in record.separation
        ],
        text_columns=2,
    )


def _harness(record: SpeedRecord) -> Grid:
    rows = []
    for scoring in record.scoring:
        ours, theirs = (
            median(s) / scoring.mixtures for s in (scoring.seconds, scoring.direct_seconds)
        )
        work = f"Scoring, {scoring.workers} workers against the libraries"
        times = f"({ours:.2f} against {theirs:.2f} s a mixture)"
        rows.append((work, f"{scoring.speedup:.2f} times as fast {times}"))
        rows.append(
            ("Largest gap in a score", f"{max(scoring.differences.values(), default=0):.0e}")
        )
    for growth in record.growth:
        metrics = growth.metrics[0] if len(growth.metrics) == 1 else "all metrics"
        work = f"{growth.large.mixtures:,} mixtures against {growth.before.mixtures:,}, {metrics}"
        ratios = {"time": growth.time_ratio, "memory": growth.memory_ratio}
        rows += [(work, f"{ratio:.2f} times the {what}") for what, ratio in ratios.items() if ratio]
    if record.help:
        rows.append(("floss-bench --help", f"{median(record.help):.2f} s"))
    return Grid("Scoring and the harness", ["Work", "Measured"], rows, text_columns=2)


def _stage(training: Training) -> str:
    return training.method + ", warm start" * training.warm_start


def _figure(value: float | None, form: str, unit: float = 1) -> str:
    return "–" if value is None else format(value / unit, form)
