"""Tracing on data that the caller has spread over devices."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")

_axes: contextvars.ContextVar[frozenset[str]] = contextvars.ContextVar("axes", default=frozenset())


def call(function: Callable[..., T], *args: object) -> T:
    """`function(*args)`, for a function that knows nothing of meshes."""
    if (mesh := explicit_mesh(args)) is not None:  # leave the layout of the work to the compiler
        whole = NamedSharding(mesh, PartitionSpec())
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=whole)(*args)
    with _varying_over(frozenset().union(*map(_varying_axes, _tracers(args)))):
        return function(*jax.tree.map(lambda a: varying(a) if _tracers(a) else a, args))


def explicit_mesh(tree: object) -> AbstractMesh | None:
    """The mesh of traced arrays whose types say how they are sharded."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in _tracers(tree))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def is_in_shard_map() -> bool:
    """Whether the data that are being traced differ between the devices of a `shard_map`."""
    return bool(_axes.get())


def varying(tree: T) -> T:
    """Inside a `shard_map`, the same values, typed as differing between devices like the data.

    A loop's state must keep one type. JAX would also sum, over
    the devices, any gradient that is taken at a point they have in common.
    """

    def cast(leaf: Any) -> Any:
        missing = _axes.get() - _varying_axes(leaf)
        return lax.pcast(jax.numpy.asarray(leaf), tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if is_in_shard_map() else tree


@contextlib.contextmanager
def _varying_over(axes: frozenset[str]) -> Iterator[None]:
    token = _axes.set(axes)
    try:
        yield
    finally:
        _axes.reset(token)


def _varying_axes(leaf: object) -> frozenset[str]:
    return jax.typeof(leaf).manual_axis_type.varying


def _tracers(tree: object) -> list[jax.core.Tracer]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
