"""Reading a function of one path as a graph of scalars, for either back end."""

from ._cells import Cells, from_cells, splits, to_cells
from ._graph import Node, Unfit
from ._interpret import interpret, well_scaled

__all__ = [
    "Cells",
    "Node",
    "Unfit",
    "from_cells",
    "interpret",
    "splits",
    "to_cells",
    "well_scaled",
]
