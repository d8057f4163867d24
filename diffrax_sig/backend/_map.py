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
    check_backend(backend)
    sampled = min(SAMPLED_PATHS, job.paths)
    if backend != "xla":
        try:
            return Mapped(
                *run_by_kernel(job, sampled, is_forced=bool(backend)), "native"
            )
        except Unfit as obstacle:
            if backend:
                raise refusal(str(obstacle)) from obstacle.__cause__
    return Mapped(*run_by_xla(job, sampled), "xla")
