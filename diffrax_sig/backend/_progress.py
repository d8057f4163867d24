"""The progress bar of long eager runs."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
from tqdm import tqdm

_QUIET_SECONDS = 2.0


class _Bar(tqdm):
    """Counts in whole numbers, although callers' totals are often estimates."""

    @property
    def format_dict(self) -> dict[str, Any]:
        fields = dict(super().format_dict)
        return fields | {"count": f"{fields['n']:,.0f}/{fields['total'] or 0:,.0f}"}


def _is_watched() -> bool:
    """Whether stderr is a terminal or a notebook, and not a file or a pipe."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or getattr(sys.stderr, "isatty", bool)()


@contextlib.contextmanager
def progress_reports(
    total: int, unit: str, show: bool
) -> Iterator[Callable[[int], None]]:
    """A function of the count that is done. A run that never calls it pays for no bar."""
    bars: list[tqdm] = []

    def report(done: int) -> None:
        bars[:] = bars or [progress_bar(total, unit, show)]
        bars[0].update(done - bars[0].n)

    try:
        yield report
    finally:
        for bar in bars:
            bar.close()


def progress_bar(total: float, unit: str, show: bool) -> tqdm:
    """A bar on stderr that appears only once a run has proved long."""
    return _Bar(
        total=total,
        unit=unit,
        bar_format="{l_bar}{bar}| {count} {unit}s [{elapsed}<{remaining}]",
        delay=_QUIET_SECONDS,
        leave=False,
        disable=not (show and _is_watched() and jax.process_index() == 0),
    )
