"""Tables, verdicts and figures, made from `results/` alone. See docs/reports.md."""

from benchmarks.reporting.build import StudyReport, report, report_on

__all__ = ["StudyReport", "report", "report_on"]
