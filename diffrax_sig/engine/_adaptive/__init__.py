"""Paths with adaptive steps.

A *driver* chooses the steps and supplies their noise: `_halving` for tolerances, and
`_controlled` for a user's controller. `_queue` keeps a driver's lanes full, and
`_reverse` differentiates along the steps that it took.
"""

from ._solve import DEFAULT_MAX_STEPS, AdaptiveSteps, needs_tree, queue_length

__all__ = ["DEFAULT_MAX_STEPS", "AdaptiveSteps", "needs_tree", "queue_length"]
