"""The HTML report of a run: one file, with no script and no network request."""

from oddflow.report.page import write_report

__all__ = ["write_report"]
