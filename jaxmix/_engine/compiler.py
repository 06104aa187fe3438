"""What jaxmix asks of XLA on a CPU. Nothing here changes a result or a global setting.

A small fit is hundreds of tiny operations, and XLA's runtime spends longer dispatching them
than doing them. XLA can instead emit a whole call as one native kernel, which runs three times
as fast and takes twice as long to compile. Its switches for this are not stable interfaces, so
they are used only with the JAX versions where they have been tested.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

_TESTED = jax.__version_info__[:2] == (0, 10)
# What a single kernel can hold: no sorting, scattering, library calls or callbacks.
_PLAIN = """
    abs add add_any and argmax argmin broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call custom_root digamma div dot_general
    dynamic_slice dynamic_update_slice eq erf erfc exp expm1 floor gather ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not optimization_barrier or
    pad platform_index pow reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    round rsqrt scan select_n sign sin slice split sqrt square squeeze stack stop_gradient sub
    tanh tile transpose unstack while
"""


def options(one_kernel: bool) -> dict[str, Any]:
    """Options for one compiled program."""
    if not _TESTED:
        return {}
    # The older code generator compiles in two thirds of the time, and its code is no slower.
    chosen: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if one_kernel:
        chosen["xla_cpu_experimental_ynn_fusion_type"] = ""  # no library calls for sums
    return chosen


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, marked to be compiled as one kernel if it can be."""

    @jax.jit
    def call(*args: Any) -> Any:
        # XLA aborts the process if an argument of the kernel turns out unused, so use them all.
        zeros = sum((jnp.ravel(leaf)[:1] == 0).sum() for leaf in jax.tree.leaves(args))
        (first, *rest), structure = jax.tree.flatten(function(*args))
        return jax.tree.unflatten(structure, [jnp.where(zeros < 0, 0, first), *rest])

    if not (_TESTED and set(_primitives(call.trace(*args).jaxpr)) <= set(_PLAIN.split())):
        return function(*args)
    from jax.experimental.xla_metadata import set_xla_metadata

    (first, *rest), structure = jax.tree.flatten(call(*args))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, [first, *rest])


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for value in jax.tree.leaves(equation.params):
            if hasattr(value, "eqns"):
                yield from _primitives(value)
