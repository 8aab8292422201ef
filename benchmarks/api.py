"""The Python API. Each function is the command of the same name; see docs/usage.md."""

from benchmarks.evaluation import score
from benchmarks.experiments.single import run, train
from benchmarks.experiments.whole_study import reproduce
from benchmarks.recordings import separate
from benchmarks.reporting import report
from benchmarks.reporting.listening import listen
from benchmarks.storage.runs import Run, load_run
from methods.errors import InputError

__all__ = [
    "InputError",
    "Run",
    "listen",
    "load_run",
    "report",
    "reproduce",
    "run",
    "score",
    "separate",
    "train",
]
