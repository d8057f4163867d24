"""The checks of a run, and their messages."""

from ._failures import raised_if_stuck, report_failures
from ._probe import check_run, evidence_at_start
from ._stability import Checks

__all__ = [
    "Checks",
    "check_run",
    "evidence_at_start",
    "raised_if_stuck",
    "report_failures",
]
