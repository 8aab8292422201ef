"""Separating a user's own recordings, of any length. See docs/separating.md."""

from benchmarks.recordings.arrays import separate
from benchmarks.recordings.batch import separate_files

__all__ = ["separate", "separate_files"]
