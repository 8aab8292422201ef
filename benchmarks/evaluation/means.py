"""A run's means, as a command prints them."""

from tabulate import tabulate

from benchmarks.metrics.floors import FLOORS, filled_scores
from benchmarks.storage.runs import FAILURES_FILE, Run


def summary(run: Run) -> str:
    """Each metric's mean and the number of sources behind it, with any failures and notes."""
    record, filled = run.record, filled_scores(run)
    rows = []
    for metric in record.metrics:
        values = filled[metric].dropna()
        remarks = []
        if failed := run.scores[metric][values.index].isna().sum():
            remarks.append(f"{failed} failed and count as {FLOORS[metric]:g}")
        if left_out := len(filled) - len(values):
            remarks.append(f"{left_out} left out: no system can be scored on them")
        mean = f"{values.mean():.3f}" if len(values) else "n/a"
        rows.append((metric, mean, f"n={len(values)}", "; ".join(remarks)))

    facts = [f"{record.test_set.mixtures} mixture{'s' * (record.test_set.mixtures != 1)}"]
    if record.test_set.synthetic:
        facts.append("synthetic speech")
    if record.system.kind == "oracle":
        facts.append("an oracle that sees the references")
    if record.nfe:
        facts.append(f"{record.nfe:g} NFE")
    lines = [
        f"{record.system.label} on {record.test_set.name} ({', '.join(facts)})",
        tabulate(rows, tablefmt="plain", colalign=("left", "right"), disable_numparse=True),
        *(f"Note: {note}" for note in record.notes),
    ]
    if len(run.failures):
        lines.append(f"Reasons for missing values: {run.folder / FAILURES_FILE}")
    return "\n".join(lines)
