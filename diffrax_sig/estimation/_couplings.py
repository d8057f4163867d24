"""How a coarse step and its two fine steps share their noise.

Every path of a sample reads the same cells, one for each fine step. What it makes of a
pair of them is linear in their normals, so a coupling is a table of weights, and one
compiled step serves all paths. The levels' means telescope only if a coarse increment has
the law of a cell of twice the length; docs/background/multilevel.md says where that holds.
"""

import dataclasses
import math
from typing import Any, Literal, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics import like, select
from ..backend import in_memory, store
from ..brownian import (
    AbstractSource,
    Between,
    CellNoise,
    HalvedStep,
    IndependentNoise,
    Interval,
    OneStep,
    TwoSteps,
    weighted,
)
from ..signature import Increment, SpaceSpaceLevyArea, wedge
from ._grid import Grid

CouplingName = Literal["plain", "antithetic", "four-way"]
Count = Int[Array, ""]
Time = Float[Array, ""]

# The paths of a sample, in the order in which they are run.
FINE, COARSE, FINE_TWIN, COARSE_TWIN = range(4)

_MOST_CELLS_KEPT, _MOST_NORMALS_KEPT = 128, 2**18


# A cell's normals are those of W, H, K and the swing, then the observers'.
_BETWEEN = 4
_FIRST, _SECOND = np.eye(10).reshape(2, 5, 2, 5)


def _chen() -> Float[np.ndarray, "5 2 5"]:
    """The normals of two equal cells together, from those of each."""
    (w1, h1, k1, _, z1), (w2, h2, k2, _, z2) = _FIRST, _SECOND
    return np.stack(
        [
            (w1 + w2) / math.sqrt(2),
            (h1 + h2) / math.sqrt(8) + (w1 - w2) * math.sqrt(3 / 8),
            (k1 + k2) / math.sqrt(32) + (h1 - h2) * math.sqrt(15 / 32),
            (h1 - h2) / math.sqrt(32) - (k1 + k2) * math.sqrt(15 / 32),
            (z1 + z2) / math.sqrt(2),
        ]
    )


@dataclasses.dataclass(frozen=True)
class Coupling:
    """A way to couple levels, for a solver that reads this type of increment.

    plain: The coarse increment is the Chen product of the fine ones.
    antithetic: A twin takes each coarse step's increments in the opposite order. That
        negates every area, whose first-order effect cancels in the pair's mean. The
        coarse path needs a twin only if the solver reads more than W.
    four-way: A step's area is √1.5 H∧W. The fine twins swap the two steps' H, and each
        coarse twin takes one of them. Both pairs have the same mean area.

    Attributes:
        between: Observers sample the inside of a step, from one more field of normals.
        halves: The solver is shown the two cells of a coarse step.
        joint: The payoff depends on the joint law of several things that are sampled.
        cuts: Events cut steps. A coarse path then cuts the cells of its fine one, since
            they must agree on W at the time of a jump.
    """

    name: CouplingName
    noise: CellNoise
    between: bool = False
    halves: bool = False
    joint: bool = False
    cuts: bool = False

    @property
    def splits(self) -> bool:
        """Whether observers see a coarse step's midpoint, as in Giles's estimator.

        That must be independent of all that the solver reads, so the coarse H is then
        the sum of the fine ones. An area cannot do without the midpoint. And the
        midpoint keeps the law of each sampled quantity, but not their joint law.
        """
        has_area = self.noise.levy_area is SpaceSpaceLevyArea
        return self.between and not (has_area or self.halves or self.joint)

    @property
    def cells(self) -> CellNoise:
        """What is drawn. StrangLogODE, which alone takes four ways, reads no K."""
        if self.name == "four-way":
            return CellNoise(self.noise.shape, diffrax.SpaceTimeLevyArea)
        return self.noise

    @property
    def paths(self) -> int:
        """How many make one sample."""
        if self.name == "plain":
            return 2
        reads_W_alone = self.noise.levy_area is diffrax.BrownianIncrement
        return 3 if reads_W_alone and not self.cuts else 4

    @property
    def size(self) -> int:
        """The numbers in an increment's largest field."""
        return self.noise.coordinates ** (
            1 + (self.noise.levy_area is SpaceSpaceLevyArea)
        )

    @property
    def shares(self) -> Float[np.ndarray, " 4"]:
        """The weight of each path's payoff in a sample."""
        fine, coarse = (self.paths + 1) // 2, self.paths // 2
        return np.array([1 / fine, -1 / coarse] * 2)

    @property
    def weights(self) -> Float[np.ndarray, "paths parity rows cells fields"]:
        """A path's normals on an even or odd step, from those of a pair of cells.

        If it `splits`, two more rows hold the midpoint's and the second half's normals.
        """
        first, second, whole = _FIRST, _SECOND, _chen()
        if self.name == "four-way":
            with_H = lambda cell, h: np.stack([cell[0], h, *cell[2:]])
            coarse = lambda x: with_H(whole, (first[0] - second[0]) / 2 + x[1] / 2**0.5)
            twins = [with_H(first, second[1]), with_H(second, first[1])]
            table = [[first, second], [coarse(first)] * 2, twins, [coarse(second)] * 2]
        else:
            twin = lambda x: x * np.array([1, -1, 1, 1, 1])[:, None, None]
            table = []
            for a, b in (first, second), (twin(second), twin(first)):
                if self.splits:
                    fine = [np.stack([*x, 0 * x[0], 0 * x[0]]) for x in (a, b)]
                    summed = (a + b)[:_BETWEEN] / 2**0.5
                    coarse = np.stack([*summed, a[_BETWEEN], a[0] - b[0], b[_BETWEEN]])
                else:
                    fine, coarse = [a, b], twin(whole) if table else whole
                table += [fine, [coarse] * 2]
        fields = [*range(self.cells.fields), *[_BETWEEN] * self.between]
        rows = [*fields, *[5, 6] * self.splits]
        return np.array(table, np.float32)[:, :, rows][..., fields]


class Cells(NamedTuple):
    """A ring of the last cells that were drawn, how many were, and the source's state.

    It outlasts a path. If it holds all of a level's cells, the other paths draw none.
    """

    normals: Float[Array, "ring fields noises lanes"]
    areas: Float[Array, "ring noises noises lanes"] | None
    drawn: Count
    source: Any

    @staticmethod
    def empty(source: IndependentNoise) -> "Cells":
        fields, noises, lanes = source.shape
        rows = fields + noises * (source.cell.area is not None)
        ring = max(
            2, min(_MOST_CELLS_KEPT, _MOST_NORMALS_KEPT // (rows * noises * lanes))
        )
        zeros = lambda rows: in_memory(
            jnp.zeros((ring - ring % 2, rows, noises, lanes), np.float32)
        )
        areas = None if source.cell.area is None else zeros(noises)
        return Cells(zeros(fields), areas, jnp.int32(0), source.start())


class _Drawn(NamedTuple):
    normals: Array
    area: Array | None
    cells: Array | None


class CoupledSource(AbstractSource):
    """The steps of one of a sample's paths, from the fine grid and its cells.

    If it is `alone`, what is drawn has no axis over the paths.
    """

    grid: Grid
    source: IndependentNoise
    cells: Cells
    role: Count
    coupling: Coupling = eqx.field(static=True)
    alone: bool = eqx.field(static=True, default=False)

    @property
    def is_coarse(self) -> Count:
        return self.role & 1

    def interval(self, k: Count) -> Interval:
        t0, t1 = (self.grid.time(j << self.is_coarse) for j in (k, k + 1))
        return Interval(k, t0, t1, k)

    def start(self) -> Cells:
        cells = self.cells
        are_kept = (self.role != FINE) & (cells.drawn <= len(cells.normals))
        drawn = jnp.where(are_kept, cells.drawn, 0)
        return cells._replace(drawn=drawn, source=self.source.rewound(cells.source))

    def draw(self, state: Cells, step: Interval) -> tuple[_Drawn, Cells]:
        cell = step.k << self.is_coarse
        last = jnp.where(self.role == FINE, cell, cell | 1)
        cells = jax.lax.while_loop(
            lambda x: x.drawn <= last, lambda x: self._next(x), state
        )
        first = jax.lax.rem(cell & ~1, np.int32(len(cells.normals)))
        pair, areas = jax.tree.map(
            lambda x: jax.lax.dynamic_slice_in_dim(
                x, first, 2, allow_negative_indices=False
            ),
            (cells.normals, cells.areas),
        )
        table = jnp.asarray(self.coupling.weights)
        weights = table[self.role, step.k & 1]
        known = [z for normals in pair for z in normals]
        normals = weighted(weights.reshape(len(weights), -1), known)
        area = (
            None if areas is None else self._area(pair[:, 0], areas, weights[0, :, 0])
        )
        if self.coupling.cuts:  # As the fine path of this one's pair takes them.
            rows = table[self.role & FINE_TWIN].reshape(2 * len(weights), -1)
            pair = weighted(rows, known).reshape(2, *normals.shape)
        has_cells = self.coupling.halves or self.coupling.cuts
        drawn = _Drawn(normals, area, pair if has_cells else None)
        if self.alone:
            return jax.tree.map(lambda x: x[..., 0], drawn), cells
        return drawn._replace(normals=store(normals)), cells

    def path(self, drawn: _Drawn, t0: Time, t1: Time) -> diffrax.AbstractBrownianPath:
        whole = self._increment(drawn.normals, t1 - t0, drawn.area)
        if drawn.cells is None:
            return OneStep(t0, t1, whole)
        halves = [self._increment(z, (t1 - t0) / 2) for z in drawn.cells]
        alone = [whole, jax.tree.map(jnp.zeros_like, whole)]
        halves = select(self.is_coarse == 1, halves, alone)
        if self.coupling.cuts:
            return HalvedStep(OneStep(t0, t1, whole), *halves)
        return TwoSteps(t0, t1, *halves)

    def _increment(self, rows: Array, h: Time, area: Array | None = None) -> Increment:
        normals = list(rows[: self.source.cell.fields])
        if self.coupling.name == "four-way":
            normals.append(jnp.zeros_like(normals[0]))
        return self.coupling.noise.of_normals(normals, h, area)

    def between(self, drawn: _Drawn, step: Interval) -> Between | None:
        if not self.coupling.between:
            return None
        first, *rest = drawn.normals[self.source.cell.fields :]
        if not self.coupling.splits:
            return Between(first)
        gap, second = rest
        bulge = like(jnp.sqrt((step.t1 - step.t0) / 8), gap) * gap
        return Between(first, (bulge, second), self.is_coarse == 1)

    def _next(self, cells: Cells) -> Cells:
        normals, source = self.source.normals(cells.source, cells.drawn)
        area = self.source.unit_area(normals, cells.drawn)
        row = jax.lax.rem(cells.drawn, np.int32(len(cells.normals)))
        keep = lambda xs, x: jax.lax.dynamic_update_index_in_dim(
            xs, x, row, 0, allow_negative_indices=False
        )
        normals, areas = jax.tree.map(
            keep, (cells.normals, cells.areas), (normals, area)
        )
        return Cells(normals, areas, cells.drawn + 1, source)

    def _area(self, W: Array, areas: Array, weights: Float[Array, " 2"]) -> Array:
        """Chen's relation for two cells' sampled areas, given their weights in W."""
        a, b = weights
        area = a * a * areas[0] + b * b * areas[1] + wedge(a * W[0], b * W[1]) / 2
        return jnp.where(self.role < FINE_TWIN, area, -area)
