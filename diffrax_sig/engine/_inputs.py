"""The start and the parameters that each path has of its own."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from .._checks import as_count, describe, is_traced, require
from .._numerics import replaced
from ..equations import AbstractSDE, is_numbers
from ._resume import Earlier
from ._stepper import Stepper

Path = tuple[Any, ...]


class Inputs(eqx.Module):
    """Trees like an equation's, with an axis over the paths, or None where all share.

    With `is_picked` they hold only the rows of the paths that are being run.
    """

    y0: PyTree[Array | None]
    args: PyTree[Array | None]
    earlier: Earlier | None = None
    is_picked: bool = eqx.field(static=True, default=False)

    @property
    def has_args(self) -> bool:
        return bool(jax.tree.leaves(self.args))

    def own(self, stepper: Stepper, indices: Int[Array, " paths"]) -> Stepper:
        """The leaves of the stepper that differ between these paths, for a `Loop`."""
        row = lambda x: x if self.is_picked else jnp.asarray(x)[indices]
        mine = lambda tree: jax.tree.map(row, tree)
        blank = jax.tree.map(lambda _: None, stepper)
        args = mine(self.args) if self.has_args else blank.sde.args
        sde = replaced(blank.sde, y0=mine(self.y0), args=args)
        return replaced(blank, sde=sde, earlier=stepper.earlier and mine(self.earlier))

    def with_room(self, stepper: Stepper) -> Stepper:
        """The shared stepper, with None in the place of each leaf of `earlier`."""
        return replaced(stepper, earlier=jax.tree.map(lambda _: None, self.earlier))


def read_inputs(
    sde: AbstractSDE, per_path: Any, paths: Any, source: str = "paths"
) -> tuple[AbstractSDE, Inputs | None, int]:
    """The equation that the paths share, what they do not, and how many they are.

    `source` is the argument that `paths` is from.
    """
    if per_path is None:
        per_path = {}
    if not isinstance(per_path, Mapping) or set(per_path) - {"y0", "args"}:
        got = f"the keys {list(per_path)}" if isinstance(per_path, Mapping) else None
        raise ValueError(
            'per_path must be a dict with the keys "y0", "args" or both, but got '
            f"{got or describe(per_path)}."
        )
    given = {name: _leaves(per_path.get(name)) for name in ("y0", "args")}
    lengths = {} if paths is None else {source: as_count("paths", paths)}
    for name, leaves in given.items():
        own = _leaves(getattr(sde, name), lists=False)
        for path, x in leaves.items():
            _check_leaf(name, path, x, own)
            lengths[f"per_path's {_label(name, path)}"] = len(x)
    if not lengths:
        raise TypeError("simulate needs paths, or per_path to take their number from.")
    (first, count), *rest = lengths.items()
    for other, length in rest:
        if length != count:
            raise ValueError(
                f"The leading axes over the paths must agree, but {first} has length "
                f"{count} and {other} has {length}."
            )
    if not any(given.values()):
        return sde, None, count
    sde = _with_arrays(sde, given["args"])

    def converted(name: str) -> PyTree[Array | None]:
        def leaf(path: Path, own: Any) -> Array | None:
            x = given[name].get(_plain(path))
            return None if x is None else _cast(_label(name, _plain(path)), x, own, sde)

        return jax.tree.map_with_path(leaf, getattr(sde, name))

    return sde, Inputs(converted("y0"), converted("args")), count


def _plain(path: Path) -> Path:
    """Names and positions, so that a dict can stand for a module or a named tuple."""
    return tuple(
        next(getattr(x, name) for name in ("key", "name", "idx") if hasattr(x, name))
        for x in path
    )


def _label(name: str, path: Path) -> str:
    return name + "".join(f"[{x!r}]" for x in path)


def _leaves(tree: PyTree, *, lists: bool = True) -> dict[Path, Any]:
    """With `lists`, a list of numbers is one array."""
    is_list = lambda x: lists and is_numbers(x) and len(x) > 0
    as_array = lambda x: (jnp if is_traced(x) else np).asarray(x) if is_list(x) else x
    pairs = jax.tree.leaves_with_path(tree, is_list)
    return {_plain(path): as_array(x) for path, x in pairs if not callable(x)}


def _check_leaf(name: str, path: Path, x: Any, own: dict[Path, Any]) -> None:
    label = _label(name, path)
    if not eqx.is_array_like(own.get(path)):
        names = [_label(name, p) for p, x in own.items() if eqx.is_array_like(x)]
        has = ", ".join(names[:8] + ["..."] * (len(names) > 8)) or f"no {name}"
        raise ValueError(
            f"per_path gives {label}, which the equation lacks: it has {has}."
        )
    shape = np.shape(own[path])
    if not eqx.is_array(x) or not x.ndim or x.shape[1:] != shape or not len(x):
        raise ValueError(
            f"per_path's {label} must have a leading axis over the paths before the "
            f"equation's own shape {shape}, but got {describe(x)}."
        )


def _with_arrays(sde: AbstractSDE, given: dict[Path, Any]) -> AbstractSDE:
    """The equation with an array for each leaf of args that is given per path."""

    def leaf(path: Path, own: Any) -> Any:
        x = given.get(_plain(path))
        if x is None or (eqx.is_array(own) and _holds(own, x)):
            return own
        kind = x.dtype.kind
        dtype = (
            sde.time_dtype if kind == "f" else jax.dtypes.canonicalize_dtype(x.dtype)
        )
        return np.asarray(own).astype(dtype) if kind != "c" else np.zeros_like(x[0])

    args = jax.tree.map_with_path(leaf, sde.args)
    if all(
        a is b for a, b in zip(*map(jax.tree.leaves, (args, sde.args)), strict=True)
    ):
        return sde
    return sde.with_args(args)


def _holds(own: Any, x: Any) -> bool:
    return own.dtype == x.dtype or np.can_cast(x.dtype, own.dtype, "same_kind")


def _cast(label: str, x: Any, own: Any, sde: AbstractSDE) -> Array:
    if not _holds(own, x):
        raise TypeError(
            f"per_path's {label} must be real, as the equation's own is, but got "
            f"{describe(x)}."
        )
    x, dtype = _unsharded(x), jax.typeof(own).dtype
    if jax.typeof(own).weak_type and jnp.issubdtype(dtype, jnp.floating):
        dtype = sde.time_dtype  # A Python float has taken the state's precision.
    if is_traced(x) or x.dtype != dtype:
        x = x.astype(dtype)
    if label.startswith("y0") and not is_traced(x):
        require(
            x, np.isfinite(np.asarray(x)).all(), f"per_path's {label} must be finite"
        )
    return x if is_traced(x) else jax.device_put(x)


def _unsharded(x: Any) -> Any:
    """Any device may read any row, which JAX refuses along an explicitly sharded axis."""
    if not isinstance(x, jax.Array) or (mesh := jax.typeof(x).sharding.mesh).empty:
        return x
    if is_traced(x):
        whole = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.reshard(x, whole) if mesh.explicit_axes else x
    if x.is_fully_addressable:
        return np.asarray(x)
    return multihost_utils.process_allgather(x, tiled=True)
