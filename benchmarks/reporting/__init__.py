"""Tables, verdicts and figures, made from stored runs alone. See docs/reports.md."""

from benchmarks.reporting.build import StudyReport, report, report_on
from benchmarks.reporting.own_report import Comparison, compare

__all__ = ["Comparison", "StudyReport", "compare", "report", "report_on"]
