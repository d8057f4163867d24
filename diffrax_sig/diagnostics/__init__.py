"""The checks of a run, and their messages."""

from ._failures import report_failures
from ._probe import check_run, evidence_at_start
from ._stability import Checks

__all__ = [
    "Checks",
    "check_run",
    "evidence_at_start",
    "report_failures",
]
