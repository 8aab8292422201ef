"""The one evaluator, for our own methods and for anyone's audio files. See docs/metrics.md."""

from benchmarks.evaluation.evaluator import evaluate, is_current
from benchmarks.evaluation.external import score
from benchmarks.evaluation.import_polqa import import_scores
from benchmarks.evaluation.loop import Estimate
from benchmarks.evaluation.means import summary

__all__ = ["Estimate", "evaluate", "import_scores", "is_current", "score", "summary"]
