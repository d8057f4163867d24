"""The progress bar of long eager runs."""

import jax
from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(total: float, unit: str, show: bool) -> tqdm:
    """A bar on stderr that appears only once a run has proved long."""
    return tqdm(
        total=total,
        unit=unit,
        unit_scale=True,
        delay=_QUIET_SECONDS,
        leave=False,
        disable=not show or jax.process_index() != 0,
    )
