"""Telling the user how the work is going."""

import logging

NOTES = "benchmarks.notes"
"""The logger for warnings about a run's figures. A command prints those with the figures."""


def log_to_stderr() -> None:
    """Show the harness's own progress messages, and no library's."""
    logger = logging.getLogger("benchmarks")
    logger.handlers = [logging.StreamHandler()]
    logger.handlers[0].addFilter(lambda record: record.name != NOTES)
    logger.setLevel(logging.INFO)


def duration(seconds: float) -> str:
    """Such as "about 3 min"."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"about {seconds / size:,.0f} {unit}"
    return f"about {max(seconds, 1):.0f} s"
