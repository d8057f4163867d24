"""Running a job on the back end that is asked for, or on the sooner one that can."""

from typing import Any, NamedTuple

from ._job import Backend, Job, check_backend, refusal
from ._lanes import SAMPLED_PATHS
from ._native import run_by_kernel
from ._scalars import Unfit
from ._xla import run_by_xla


class Mapped(NamedTuple):
    """The two trees of `Job.program`, with a first axis over all paths and over a few."""

    each: Any
    sampled: Any
    backend: Backend


def map_paths(job: Job, backend: Backend | None) -> Mapped:
    sampled = min(SAMPLED_PATHS, job.paths)
    return by_kernel(job, backend) or Mapped(*run_by_xla(job, sampled), "xla")


def by_kernel(job: Job, backend: Backend | None) -> Mapped | None:
    """None where XLA is to run the job."""
    check_backend(backend)
    if backend == "xla":
        return None
    try:
        sampled = min(SAMPLED_PATHS, job.paths)
        return Mapped(*run_by_kernel(job, sampled, is_forced=bool(backend)), "native")
    except Unfit as obstacle:
        if backend:
            raise refusal(str(obstacle)) from obstacle.__cause__
    return None
