"""The checks of a run, and their messages."""

from ._adaptive import check_adaptive_run
from ._failures import cause_of, raised_if_stuck, report_failures
from ._fixed import Stepped, check_run, evidence_at_start
from ._probe import is_concrete, without_derivatives
from ._verdict import Checks, checks_of, shown

__all__ = [
    "Checks",
    "Stepped",
    "cause_of",
    "check_adaptive_run",
    "check_run",
    "checks_of",
    "evidence_at_start",
    "is_concrete",
    "raised_if_stuck",
    "report_failures",
    "shown",
    "without_derivatives",
]
