"""Writing numerical code once, for NumPy and for JAX.

NumPy answers a small job at once, where JAX would first compile it for seconds; JAX runs large
jobs and traced ones. So a function asks `namespace` which of the two its arguments belong to,
calls that `xp`, and takes its loops and branches from here.
"""

import functools
from collections.abc import Callable, Sequence
from types import EllipsisType, ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmix._model.sharding import is_in_shard_map, varying

Array: TypeAlias = jax.Array | np.ndarray  # a NumPy scalar counts as an array with no axes
Flag: TypeAlias = Array | np.bool_ | bool  # one truth value, or one for each of a stack
Index: TypeAlias = int | np.integer | slice | Array | Sequence[int] | None  # along one axis
Tree = TypeVar("Tree")  # any pytree of arrays
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_FEW_TERMS = 6  # XLA on a CPU sums so few several times faster if the sum is written out


def namespace(*arrays: object) -> ModuleType:
    """JAX's NumPy if any of the arrays is JAX's, and otherwise NumPy."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def is_traced(tree: object) -> bool:
    """Whether any leaf is being traced by a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def portable(*static: int) -> Callable[[Function], Function]:
    """Run a function as it is on NumPy arguments, and under `jit` if any is JAX's.

    `static` lists the positions of the arguments that are not arrays.
    """

    def decorate(function: Function) -> Function:
        jitted = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(*args: object) -> object:
            return (function if namespace(*jax.tree.leaves(args)) is np else jitted)(*args)

        return cast(Function, call)

    return decorate


def compiled(*static: int) -> Callable[[Function], Function]:
    """Always run a JAX function under `jit`, but answer NumPy arguments in NumPy."""

    def decorate(function: Function) -> Function:
        jitted = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def call(*args: object) -> object:
            result = jitted(*args)
            if namespace(*jax.tree.leaves(args)) is np and not is_traced(result):
                return jax.tree.map(np.asarray, result)
            return result

        return cast(Function, call)

    return decorate


def remembered(function: Function) -> Function:
    """Cache a function that returns a NumPy array, and hand out a new view of it each time.

    JAX 0.10 remembers the precision in which it first met an array, even after that has changed.
    """
    cached = functools.lru_cache(maxsize=256)(function)
    return cast(Function, functools.wraps(function)(lambda *args: cached(*args).view()))


def constant(tree: Tree) -> Tree:
    """The same values, with no derivative."""
    if isinstance(tree, np.ndarray):
        return cast(Tree, tree)
    return jax.tree.map(lambda a: lax.stop_gradient(a) if namespace(a) is jnp else a, tree)


def take(tree: Tree, index: Index | tuple[Index | EllipsisType, ...]) -> Tree:
    """Every leaf indexed along its first axis; an index of None adds that axis."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(tree: Tree) -> Tree:
    """A concrete tree as a NumPy stack of one."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)


def join(trees: list[Tree], axis: int = 0) -> Tree:
    """The leaves of several trees, end to end."""
    if len(trees) == 1:
        return trees[0]
    return jax.tree.map(lambda *leaves: namespace(*leaves).concatenate(leaves, axis), *trees)


def select(condition: Any, chosen: Tree | float, other: Tree | float) -> Tree:
    """`where` over two trees, with the condition on their leading axes."""

    def choose(a: object, b: object) -> Array:
        trailing = max(getattr(a, "ndim", 0), getattr(b, "ndim", 0)) - condition.ndim
        where = namespace(condition, a, b).where
        return where(condition.reshape(condition.shape + (1,) * trailing), a, b)

    if isinstance(chosen, np.ndarray | float):  # no tree to walk
        return cast(Tree, choose(chosen, other))
    return jax.tree.map(choose, chosen, other)


def update(wanted: Any, function: Callable[[Tree], Result], inputs: Tree, others: Result) -> Result:
    """`function(inputs)` where `wanted`, and `others` elsewhere, with no work if none is wanted.

    All three share their leading axes.
    """
    if namespace(wanted) is jnp:
        if is_in_shard_map():  # where JAX cannot batch a condition
            return select(wanted, function(inputs), others)
        return lax.cond(
            wanted.any(), lambda: select(wanted, function(inputs), others), lambda: others
        )
    if not wanted.any():
        return others
    if wanted.all():
        return function(inputs)
    return put(others, wanted, function(take(inputs, wanted)))


def put(tree: Tree, index: np.ndarray, part: Tree) -> Tree:
    """A copy of a NumPy tree, with `part` in the places that `take` would read."""

    def replace(whole: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole = whole.copy()
        whole[index] = new
        return whole

    return jax.tree.map(replace, tree, part)


def repeat(
    xp: ModuleType, goes_on: Callable[[Tree], Flag], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """A while loop. In JAX it has no derivative."""
    if xp is jnp:
        return lax.while_loop(goes_on, lambda state: varying(step(state)), varying(state))
    while goes_on(state):
        state = step(state)
    return state


def dot(a: Array, b: Array) -> Array:
    """The sum of a * b over the last axis."""
    if namespace(a, b) is np:
        return np.vecdot(a, b)
    if not 0 < a.shape[-1] == b.shape[-1] <= _FEW_TERMS:
        return (a * b).sum(-1)
    return functools.reduce(jnp.add, [a[..., i] * b[..., i] for i in range(a.shape[-1])])


def product(a: Array, b: Array) -> Array:
    """a @ b, for stacks of matrices."""
    if namespace(a, b) is np or a.shape[-1] > _FEW_TERMS:
        return a @ b
    return dot(a[..., None, :], b.mT[..., None, :, :])


def diagonal(matrices: Array) -> Array:
    """The diagonal of each matrix in a stack."""
    return matrices.diagonal(0, -2, -1)


def softmax(logits: Array, axis: int = -1) -> Array:
    """exp(logits), scaled to sum to one."""
    odds = namespace(logits).exp(logits - constant(logits.max(axis, keepdims=True)))
    return odds / odds.sum(axis, keepdims=True)


def sigmoid(logit: Array) -> Array:
    """The inverse of the logit."""
    return 1 / (1 + np.exp(-logit)) if namespace(logit) is np else jax.nn.sigmoid(logit)
