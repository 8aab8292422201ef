"""Corpora, the training stream and the fixed dev and test sets."""

from benchmarks.data.base import Corpus, Example, MixtureSet, TrainingStream
from benchmarks.data.corpora import open_corpus
from benchmarks.data.premixed import open_premixed
from benchmarks.data.settings import DataSettings

__all__ = [
    "Corpus",
    "DataSettings",
    "Example",
    "MixtureSet",
    "TrainingStream",
    "open_corpus",
    "open_premixed",
]
