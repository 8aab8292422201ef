"""A page that plays the saved audio of runs side by side. See docs/reports.md."""

from benchmarks.reporting.listening.build import listen

__all__ = ["listen"]
