"""The user's function, frozen as it was when the fit was asked for.

JAX knows a function by its identity, so it would go on using an old trace after a global had
changed. Here every fit traces afresh. The arrays that the function closes over become arguments,
and the rest is known by its text, so that equal functions still share what was compiled.
"""

import dataclasses
import hashlib
import uuid
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.experimental import checkify

from jaxmix._engine.estimator import static
from jaxmix._model.arrays import Array, is_traced
from jaxmix._model.constraints import Params, Space

LogProb: TypeAlias = Callable[[Params, Any], Any]

_HIDDEN = ("callback", "jax.const")  # marks of a text that refers to something outside itself
_MISSING = (
    "this needs log_prob, which was not stored with the fit. Supply it with "
    "jaxmix.load(path, log_prob=...) or fit.with_log_prob(...); confint(method='wald') and "
    "delta work without it"
)


@dataclasses.dataclass(frozen=True)
class Code:
    """A traced function, which equals any other with the same digest."""

    digest: str
    shape: tuple[int, ...]  # of its result
    has_indices: bool  # whether it picks the entries of one array by another
    jaxpr: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """`log_prob` for data of one shape."""

    constants: list[Array]  # what it closes over
    code: Code = static()

    def __call__(self, params: Params, data: object) -> Array:
        leaves = jax.tree.leaves((params, data))
        return jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *leaves)[0]

    def stray_index(self, params: Params, data: object) -> str | None:
        """An account of any index that is out of range, which JAX would silently move inside."""
        has_codes = any(leaf.dtype.kind == "i" for leaf in jax.tree.leaves(data))
        if not (has_codes and self.code.has_indices):
            return None
        return _with_checks(self, params, data)[0].get()


_with_checks = jax.jit(checkify.checkify(Program.__call__, checkify.index_checks))


@dataclasses.dataclass(frozen=True)
class Source:
    """The function of one fit, with its programs so far.

    All sources are equal, since compiled code is chosen by a `Program` and never by its source.
    """

    function: LogProb | None = dataclasses.field(compare=False)  # None if it could not be stored
    programs: dict[Hashable, Program] = dataclasses.field(default_factory=dict, compare=False)

    def __reduce__(self) -> tuple[object, ...]:
        return Source, (self.function,)

    def require(self) -> LogProb:
        """The function, or an error that says how to supply it."""
        if self.function is None:
            raise ValueError(_MISSING)
        return self.function

    def program(self, space: Space, data: object) -> Program:
        """The program for concrete data of this shape. Call it on the host."""
        key = form_of(data)
        if (program := self.programs.get(key)) is None:
            program = freeze(self.require(), space, data)
            if not is_traced(program):
                self.programs[key] = program
        return program


def form_of(data: object) -> Hashable:
    """The structure of some data, with the shape and type of each array."""
    leaves, structure = jax.tree.flatten(data)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def freeze(function: LogProb, space: Space, data: object) -> Program:
    """Trace the function in the current precision; a ValueError if it does not suit the data."""
    params = {block.name: _outline(np.empty(block.shape)) for block in space.blocks}
    data = jax.tree.map(_outline, data)
    try:
        # A new lambda has no earlier trace.
        traced, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(params, data)
    except (TypeError, ValueError, LookupError) as error:
        raise ValueError(_explain(error, params, data)) from error
    if not isinstance(result, jax.ShapeDtypeStruct):
        raise ValueError(f"log_prob must return one array or number, not a {type(result).__name__}")
    if result.dtype != (wanted := jax.dtypes.canonicalize_dtype(float)):
        raise ValueError(f"log_prob returns {result.dtype}; keep the {wanted} of the parameters")
    constants = [a if is_traced(a) else _copy(a) for a in traced.consts]
    draft = Program(constants, Code(uuid.uuid4().hex, result.shape, True, traced.jaxpr))

    def total(params: Params, program: Program, data: object) -> Array:
        return program(params, data).sum()

    # The gradient's text also holds any rule that the user wrote for a derivative.
    outlines = params, jax.tree.map(_outline, draft), data
    text = jax.jit(jax.value_and_grad(total), keep_unused=True).lower(*outlines).as_text()
    if any(mark in text for mark in _HIDDEN):
        return draft
    digest = hashlib.sha256(text.encode()).hexdigest()
    return Program(constants, Code(digest, result.shape, "gather" in text, traced.jaxpr))


def _copy(constant: Any) -> Array:
    return constant if isinstance(constant, jax.Array) else np.array(constant)


def _outline(leaf: Array) -> jax.ShapeDtypeStruct:
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    dtype = leaf.dtype if is_key else jax.dtypes.canonicalize_dtype(leaf.dtype)
    return jax.ShapeDtypeStruct(leaf.shape, dtype)


def _explain(error: Exception, params: Params, data: object) -> str:
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            "log_prob must be pure JAX: use jax.numpy in place of NumPy and math, and jnp.where "
            f"in place of `if` and of masks. It raised {cause}"
        )
    own, given = (
        {jax.tree_util.keystr(path): a.shape for path, a in jax.tree.leaves_with_path(tree)}
        for tree in (params, data)
    )
    shapes = [f"params{k} {s}" for k, s in own.items()] + [f"data{k} {s}" for k, s in given.items()]
    cause += ". A frame's columns of text and dates are left out" * isinstance(error, KeyError)
    return f"log_prob raised {cause}\nThe shapes of its arguments were: {', '.join(shapes)}"
