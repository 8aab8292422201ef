"""What `check` prints."""

from tabulate import tabulate

from benchmarks.checking.agreement import LIMITS
from benchmarks.cost.flops import training_flops
from benchmarks.cost.rates import CheckRecord, Pace
from benchmarks.experiments.forecast import pace_of
from benchmarks.systems.recipe import resolve
from benchmarks.systems.scales import SCALES

_SCALES = [scale for scale in SCALES if scale != "smoke"]


def render(record: CheckRecord) -> str:
    """The errors, the speeds and the hours, and then what is amiss."""
    compared = list(LIMITS["fp32"])
    errors = [
        [each.method, each.precision, *(f"{each.errors[what]:.0e}" for what in compared)]
        for each in record.agreements
    ]
    methods = dict.fromkeys(pace.method for pace in record.paces)
    hours = [[method, *(_hours(record, method, scale) for scale in _SCALES)] for method in methods]
    speed = ["Scale", "Path", "At once", "ms a step", "TFLOP/s", "Of the peak", "Memory (GB)"]
    parts = [
        _table("Relative errors against the CPU in fp32", ["Precision", *compared], errors),
        _table(f"Training on {record.device}", speed, [_speed(each) for each in record.paces]),
        _table("Hours of one training; ~ is at the rate of another scale", _SCALES, hours),
    ]
    if any(not pace.compiled for pace in record.paces):
        parts.append("A long training compiles its blocks, which is faster; --compile times that.")
    parts += [f"missing: {line}" for line in record.missing]
    parts += [f"FAILED {method}: {cause}" for method, cause in record.failures.items()]
    return "\n\n".join(filter(None, parts))


def _speed(pace: Pace) -> list[str]:
    path = [pace.precision, *["compiled"] * pace.compiled, *["replayed"] * pace.replayed]
    return [
        pace.method,
        pace.scale,
        ", ".join(path),
        f"{pace.micro_batch_size} of {pace.batch_size}",
        f"{1000 * pace.step_seconds:,.1f}",
        f"{pace.training_rate / 1e12:.3g}".replace("nan", "?"),
        f"{pace.training_rate / pace.peak_rate:.1%}".replace("nan%", "?"),
        "?" if pace.peak_bytes is None else f"{pace.peak_bytes / 1e9:.1f}",
    ]


def _hours(record: CheckRecord, method: str, scale: str) -> str:
    recipe = resolve(method, None, scale)
    if (pace := pace_of(recipe, record)) is None:
        return "?"
    hours = training_flops(recipe) / pace.training_rate / 3600
    return "~" * (pace.scale != scale) + (f"{hours:,.0f}" if hours >= 10 else f"{hours:.2g}")


def _table(title: str, columns: list[str], rows: list[list[str]]) -> str:
    table = tabulate(rows, ["Method", *columns], tablefmt="pipe", disable_numparse=True)
    return f"{title}:\n\n{table}" if rows else ""
