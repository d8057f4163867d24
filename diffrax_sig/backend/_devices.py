"""Spreading independent work over a mesh of devices."""

import contextlib
import os
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._checks import as_count, describe

# `numpyro.set_host_device_count` asks for devices by this flag.
_FORCED = re.compile(r"--xla_force_host_platform_device_count=(\d+)")


def usable_cores() -> tuple[int, ...]:
    if hasattr(os, "sched_getaffinity"):
        return tuple(os.sched_getaffinity(0))
    return tuple(range(os.cpu_count() or 1))


def device_mesh(*, cpu_cores: int | None = None) -> Mesh:
    """A mesh of every device, to pass as `mesh=`.

    JAX sees a CPU as one device. Call this before any other JAX operation and it makes
    one device of each core that the process may use, unless a count is already set.
    On accelerators, and after
    `jax.distributed.initialize`, the mesh holds every device of every process.

    Args:
        cpu_cores: How many CPU devices this process makes, if not one for each core.
    """
    if cpu_cores is not None:
        cores = as_count("cpu_cores", cpu_cores, most=4096)
    elif (chosen := jax.config.values["jax_num_cpu_devices"]) > 0:
        cores = chosen
    elif forced := _FORCED.search(os.environ.get("XLA_FLAGS", "")):
        cores = int(forced[1])
    else:
        cores = len(usable_cores())
    try:
        jax.config.update("jax_num_cpu_devices", cores)
    except RuntimeError as error:
        if jax.default_backend() == "cpu" and jax.local_device_count() < cores:
            raise RuntimeError(
                f"JAX has already started with {jax.local_device_count()} CPU device(s) "
                f"where {cores} were wanted; call device_mesh() before any other JAX "
                f"operation, or set JAX_NUM_CPU_DEVICES={cores}."
            ) from error
    return Mesh(np.asarray(jax.devices()), ("paths",))


def device_count(mesh: Mesh | None) -> int:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh or None, but got {describe(mesh)}; "
            "diffrax_sig.device_mesh() makes one."
        )
    return 1 if mesh is None else mesh.size


def sharded(
    function: Callable[[Any, PyTree[Array]], PyTree[Array]],
    shared: Any,
    rows: PyTree[Array],
    mesh: Mesh | None,
) -> PyTree[Array]:
    """`function(shared, rows)`, with each device taking its part of the leading axis.

    Call it under jit. Every process ends up with the whole result.
    """
    if mesh is None:
        return function(shared, rows)
    arrays, static = eqx.partition(shared, eqx.is_array)
    mesh = _mesh_for(mesh, (arrays, rows))
    spread = jax.shard_map(
        lambda arrays, rows: function(eqx.combine(arrays, static), rows),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(mesh.axis_names)),
        out_specs=PartitionSpec(mesh.axis_names),
        check_vma=False,
    )
    with _without_context_mesh():
        whole = NamedSharding(mesh, PartitionSpec())
        if mesh.explicit_axes:
            parts = NamedSharding(mesh, PartitionSpec(mesh.explicit_axes))
            inputs = (
                jax.sharding.reshard(arrays, whole),
                jax.sharding.reshard(rows, parts),
            )
            result = jax.sharding.reshard(spread(*inputs), whole)
        else:
            result = jax.lax.with_sharding_constraint(spread(arrays, rows), whole)
    if (context := jax.sharding.get_abstract_mesh()).empty:
        return result
    return jax.sharding.reshard(result, NamedSharding(context, PartitionSpec()))


def _mesh_for(mesh: Mesh, inputs: PyTree[Array]) -> Mesh:
    """The same devices, with the axes that the inputs' types name, as JAX requires.

    If they name none, one automatic axis keeps shardings out of array types.
    """
    for x in jax.tree.leaves(inputs):
        named = jax.typeof(x).sharding.mesh
        if named.size == mesh.size and named.axis_names:
            devices = mesh.devices.reshape(named.axis_sizes)
            return Mesh(devices, named.axis_names, axis_types=named.axis_types)
    return Mesh(mesh.devices.reshape(-1), ("paths",))


def _without_context_mesh() -> Any:
    """Under `jax.set_mesh`, Equinox's eager comparisons fail inside a shard_map."""
    if jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    with (
        jax.core.eval_context()
    ):  # A mesh is set on construction, and only outside jit.
        return jax.set_mesh(None)
