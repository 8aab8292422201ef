"""A speed record as Markdown."""

from collections.abc import Iterator
from statistics import median

from benchmarks.reporting.markup import Grid, bullets, markdown
from benchmarks.timing.record import Loading, SpeedRecord, Training

SCORE_TOLERANCE = 1e-3
"""The largest gap at which two scores count as equal."""

_SCORING_SPEEDUP = 2.5
_TIME_GROWTH = 11
_MEMORY_GROWTH = 1.2
_HELP_SECONDS = 1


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
    return Grid(
        "Scoring and the harness",
        ["Work", "Measured", "Target", "Met"],
        [
            [work, measured, target, "yes" if met else "no"]
            for work, measured, target, met in _targets(record)
        ],
        text_columns=4,
    )


def _targets(record: SpeedRecord) -> Iterator[tuple[str, str, str, bool]]:
    for scoring in record.scoring:
        ours, theirs = (
            median(seconds) / scoring.mixtures
            for seconds in (scoring.seconds, scoring.direct_seconds)
        )
        yield (
            f"Scoring, {scoring.workers} workers against the libraries",
            f"{scoring.speedup:.2f} times as fast ({ours:.2f} against {theirs:.2f} s a mixture)",
            f"at least {_SCORING_SPEEDUP}",
            scoring.speedup >= _SCORING_SPEEDUP,
        )
        gap = max(scoring.differences.values(), default=0.0)
        equal = gap <= SCORE_TOLERANCE
        yield "Largest gap in a score", f"{gap:.0e}", f"at most {SCORE_TOLERANCE:.0e}", equal
    for growth in record.growth:
        metrics = growth.metrics[0] if len(growth.metrics) == 1 else "all metrics"
        work = f"{growth.large.mixtures:,} mixtures against {growth.before.mixtures:,}, {metrics}"
        for what, ratio, limit in (
            ("time", growth.time_ratio, _TIME_GROWTH),
            ("memory", growth.memory_ratio, _MEMORY_GROWTH),
        ):
            if ratio is not None:
                yield work, f"{ratio:.2f} times the {what}", f"at most {limit}", ratio <= limit
    if record.help:
        seconds = median(record.help)
        quick = seconds < _HELP_SECONDS
        yield "floss-bench --help", f"{seconds:.2f} s", f"under {_HELP_SECONDS} s", quick


def _stage(training: Training) -> str:
    return training.method + ", warm start" * training.warm_start


def _figure(value: float | None, form: str, unit: float = 1) -> str:
    return "–" if value is None else format(value / unit, form)
