"""The HTML report on a bank. It requires matplotlib, from the extra `plot`."""

from netlmi.report.page import write_report

__all__ = ["write_report"]
