"""The Python API. Each function is the command of the same name; see docs/usage.md."""

from benchmarks.evaluation import score
from benchmarks.experiments import run, train
from benchmarks.listening import listen
from benchmarks.reporting import report
from benchmarks.reproduction import reproduce
from benchmarks.results import Run, load_run
from benchmarks.separation import separate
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
