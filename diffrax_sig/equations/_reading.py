"""The reading of an SDE: what one trace of each field shows, and what follows from it."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..stepping import Noise, size
from ..tracing import FieldReading, any_noise, read_field
from ._diffusion import Form, form_of, product
from ._fields import Field, Y

# A field is costly from this many multiplications on, in all and for each of its entries.
_COSTLY_IN_ALL, _COSTLY_PER_ENTRY = 128, 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """Facts about an equation that hold for all times, states and values of `args`.

    Attributes:
        noise: The narrowest structure that is proved, or else declared.
        noises: The number of Brownian motions.
        costly: The names of the fields that hold dense layers, as a neural network does.
    """

    drift: FieldReading
    diffusion: FieldReading
    noise: Noise
    noises: int
    costly: tuple[str, ...]
    form: Form
    noise_leaves: tuple[jax.ShapeDtypeStruct, ...]
    noise_structure: Any

    @property
    def noise_shape(self) -> PyTree[jax.ShapeDtypeStruct]:
        return self.noise_structure.unflatten(self.noise_leaves)

    @property
    def is_declared(self) -> bool:
        """Whether the noise commutes on the user's word alone."""
        return self.noise == "commutative" and not self.diffusion.commutes

    def lines(self) -> list[str]:
        structure = self.noise + " (declared)" * self.is_declared
        motions = f"{self.noises} Brownian motion{'s' * (self.noises != 1)}"
        return [
            f"noise: {structure}, {motions}",
            f"drift: {self._summary('drift')}",
            f"diffusion: {self._summary('diffusion')}",
        ]

    def _summary(self, which: str) -> str:
        field: FieldReading = getattr(self, which)
        parts = [
            (f"{listed(flaws)} in {name}" if flaws else f"smooth in {name}")
            for name, reads, flaws in (
                ("y", field.reads_state, field.in_state),
                ("t", field.reads_time, field.in_time),
            )
            if reads
        ]
        if which in self.costly:
            parts.append(f"costly ({field.multiplications:,} multiplications)")
        return "; ".join(parts) or "constant"


def listed(flaws: tuple[str, ...]) -> str:
    named = [f"{'an' if flaw[0] == 'u' else 'a'} {flaw}" for flaw in flaws]
    return " and ".join(filter(None, [", ".join(named[:-1]), named[-1]]))


def applied(t: Any, y: Y, parameters: tuple[Field, PyTree]) -> PyTree:
    """A field's value, such that the arrays which it holds are read as parameters."""
    return parameters[0](t, y, parameters[1])


def read(
    drift: Field, diffusion: Field, t: np.ndarray, y: Y, args: PyTree, commutative: bool
) -> Reading:
    """From the `traced_field` of each."""
    forms = []

    def noise(t: Any, y: Y, parameters: Any) -> Y:
        value = applied(t, y, parameters)
        forms.append(form_of(value, y))
        form, w = forms[0][0], any_noise(forms[0][1])
        if form == "diagonal":
            return jax.tree.map(lambda g, w: g * w.astype(g.dtype), value, w)
        return product(value, w)

    f = read_field(applied, t, y, (drift, args))
    g = read_field(noise, t, y, (diffusion, args))
    form, shape = forms[0]
    leaves, structure = jax.tree.flatten(shape)
    columns = 1 if form == "diagonal" else size(shape)
    least = lambda columns: max(_COSTLY_IN_ALL, _COSTLY_PER_ENTRY * size(y) * columns)
    bars = ("drift", f, least(1)), ("diffusion", g, least(columns))
    return Reading(
        drift=f,
        diffusion=g,
        noise=_structure(g, size(shape), commutative),
        noises=size(shape),
        costly=tuple(name for name, x, bar in bars if x.multiplications >= bar),
        form=form,
        noise_leaves=tuple(leaves),
        noise_structure=structure,
    )


def _structure(diffusion: FieldReading, noises: int, declared: bool) -> Noise:
    if not diffusion.reads_state:
        return "additive"
    if noises == 1:
        return "scalar"
    if diffusion.coordinatewise:
        return "diagonal"
    return "commutative" if diffusion.commutes or declared else "general"
