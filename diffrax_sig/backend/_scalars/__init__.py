"""Reading a function of one path as a graph of scalars, for either back end."""

from ._cells import MOST_CELLS, Cells, from_cells, splits, to_cells
from ._graph import Graph, Node, Unfit
from ._reader import IDENTITIES, JOINS, Reader, each, is_elementwise

__all__ = [
    "IDENTITIES",
    "JOINS",
    "MOST_CELLS",
    "Cells",
    "Graph",
    "Node",
    "Reader",
    "Unfit",
    "each",
    "from_cells",
    "is_elementwise",
    "splits",
    "to_cells",
]
