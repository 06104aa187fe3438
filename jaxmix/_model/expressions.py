"""The factors of a formula, such as `np.log(dose)`, worked out without running them as Python.

A stored fit holds its formulas as text, and opening it must run no code. So a factor's syntax
tree is translated into calls from the short lists below, and anything else is refused.
"""

import ast
import functools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxmix._model.arrays import Array, is_traced, namespace
from jaxmix._model.covariates import Covariate, Text

# What each transform has learned, such as its knots, under its position in the factor's code.
State: TypeAlias = dict[int, dict[str, Any]]
Step: TypeAlias = Callable[[Mapping[str, Covariate], State], Any]

_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.FloorDiv: "floor_divide",
    ast.Mod: "remainder",
    ast.Pow: "power",
    ast.UAdd: "positive",
    ast.USub: "negative",
    ast.BitAnd: "logical_and",
    ast.BitOr: "logical_or",
    ast.Invert: "logical_not",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
}
_SCALINGS = ("center", "scale", "standardize")
_TRANSFORMS = (*_SCALINGS, "poly", "bs", "cr", "cs", "cc")  # formulaic's, which learn from data
_CONTRASTS = (
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *(f"contr.{name}" for name in ("treatment", "SAS", "sum", "helmert", "diff", "poly")),
)
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")


class Basis(NamedTuple):
    """The several columns of a polynomial or a spline."""

    columns: dict[Any, np.ndarray]
    spans_intercept: bool


class Call(NamedTuple):
    """A function of formulaic's, and its constant arguments."""

    name: str
    args: list[Any]
    options: dict[str, Any]

    def __call__(self, *first: object, **more: object) -> Any:
        from formulaic.transforms import TRANSFORMS

        head, _, member = self.name.partition(".")
        function: Any = getattr(TRANSFORMS[head], member) if member else TRANSFORMS[head]
        return function(*first, *self.args, **self.options, **more)


class Expression:
    """One factor, checked and ready to be worked out on NumPy or JAX columns."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.sources: list[str] = []  # the columns that it reads
        self.transforms: list[str] = []
        self.is_categorical = False  # by C(), whose arguments follow
        self.contrasts: Call | None = None
        self.levels: list[Any] | None = None
        try:
            node = self._inside_c(ast.parse(code, mode="eval").body)
        except SyntaxError:
            raise ValueError(f"{code!r} is not a column or an expression in columns") from None
        self._run = self._translate(node)
        if not self.sources:
            raise ValueError(f"{code!r} reads no column; remove it from the formula")

    def __call__(self, columns: Mapping[str, Covariate], state: State) -> Covariate | Basis:
        """The factor's value. A transform that is not yet in `state` learns from these rows."""
        try:
            with np.errstate(all="ignore"):
                value = self._run(columns, state)
                return _numbers(value) if isinstance(value, str) else value
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise ValueError(f"{self.code} cannot be computed: {error}") from None

    def _translate(self, node: ast.expr) -> Step:
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                self.sources += [] if name in self.sources else [name]
                return lambda columns, _: columns[name]
            case ast.Constant(int() | float() | str() as value):
                return lambda *_: value
            case ast.Attribute(ast.Name("np"), "pi" | "e" | "inf" as constant):
                return lambda *_: getattr(np, constant)
            case ast.Call(ast.Name("I"), [inner], []):
                return self._translate(inner)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return self._elementwise(_OPERATORS[type(op)], [operand])
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._elementwise(_OPERATORS[type(op)], [left, right])
            case ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return self._elementwise(_OPERATORS[type(op)], [left, right])
            case ast.Call(ast.Name(name), [first, *args], keywords) if name in _TRANSFORMS:
                self.transforms.append(name)
                call, x, at = (
                    self._call(name, args, keywords),
                    self._translate(first),
                    node.col_offset,
                )
                return lambda columns, state: _transform(
                    call, _numbers(x(columns, state)), state.setdefault(at, {})
                )
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), args, []):
                if _arity(name) == len(args):  # a further argument would be written to
                    return self._elementwise(name, args)
        raise self._refusal(node)

    def _elementwise(self, name: str, nodes: list[ast.expr]) -> Step:
        steps = [self._translate(node) for node in nodes]
        return lambda columns, state: _apply(name, [step(columns, state) for step in steps])

    def _inside_c(self, node: ast.expr) -> ast.expr:
        """The first argument of C(), once its others are noted; any other factor as it is."""
        match node:
            case ast.Call(ast.Name("C"), [inner, *args], keywords) if len(args) <= 1:
                self.is_categorical = True
                given = [*(("contrasts", a) for a in args), *((k.arg, k.value) for k in keywords)]
                for name, value in given:
                    if name == "contrasts":
                        self.contrasts = self._contrasts(value)
                    elif name == "levels" and _are_levels(levels := self._literal(value)):
                        self.levels = list(levels)
                    else:
                        raise self._refusal(node)
                return inner
        return node

    def _contrasts(self, node: ast.expr) -> Call:
        call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
        if (name := ast.unparse(call.func)) not in _CONTRASTS:
            raise self._refusal(node)
        return self._call(name, call.args, call.keywords)

    def _call(self, name: str, args: list[ast.expr], keywords: list[ast.keyword]) -> Call:
        options = {}
        for keyword in keywords:
            if keyword.arg is None or keyword.arg.startswith("_"):
                raise self._refusal(keyword)
            options[keyword.arg] = self._literal(keyword.value)
        return Call(name, [self._literal(arg) for arg in args], options)

    def _literal(self, node: ast.expr) -> Any:
        try:
            return ast.literal_eval(node)
        except (TypeError, ValueError):
            raise self._refusal(node) from None

    def _refusal(self, node: ast.AST) -> ValueError:
        return ValueError(
            f"a formula cannot hold {ast.unparse(node)!r}. It may use columns, numbers, "
            "arithmetic, comparisons, NumPy's elementwise functions such as np.log, and C, I, Q, "
            f"{', '.join(_TRANSFORMS)} with constant options; add anything else as a column"
        )


expression = functools.lru_cache(maxsize=1024)(Expression)


def column_code(name: str) -> str:
    """The code that reads one column, whatever its name."""
    return f"Q({name!r})"


def python_code(factor: str) -> str:
    """The code of a factor as formulaic writes it, with odd names in backticks."""
    return _QUOTED.sub(
        lambda match: match[0] if match[1] is None else column_code(match[1]), factor
    )


def _are_levels(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(v, str | int | float) for v in value)


def _arity(name: str) -> int | None:
    """How many arguments an elementwise function of NumPy's takes; None for any other name."""
    function = vars(np).get(name)
    if isinstance(function, np.ufunc) and function.nout == 1 and function.signature is None:
        return function.nin
    return 3 if name in ("where", "clip") else None


def _apply(name: str, values: list[Any]) -> Array:
    if name in ("equal", "not_equal"):
        for text, level in (values, values[::-1]):
            if isinstance(text, Text) and isinstance(level, str | int | float):
                code = text.levels.index(level) if level in text.levels else len(text.levels)
                values = [text.codes, code]
    numbers = [_numbers(value) for value in values]
    return getattr(namespace(*numbers), name)(*numbers)


def _numbers(value: Any) -> Array:
    if isinstance(value, Text | str):
        raise TypeError("text can only be compared with one of its levels, by == or !=")
    if isinstance(value, Basis):
        raise TypeError("a polynomial or a spline has several columns, so it must stand alone")
    return namespace(value).asarray(value, dtype=float)


def _transform(call: Call, x: Array, state: dict[str, Any]) -> Array | Basis:
    """One of formulaic's transforms, with NaN for each cell that it cannot take."""
    if not state:
        if not np.isfinite(x).any():
            raise ValueError("no row has a finite value to learn from")
        call(x[np.isfinite(x)], _state=state)
    if call.name in _SCALINGS:
        return (x - (state["center"] or 0.0)) / (1.0 if state["scale"] is None else state["scale"])
    if is_traced(x):
        raise TypeError(
            f"{call.name}() needs a concrete column, and this one is traced. Keep the column out "
            "of the traced arguments, write powers as I(x**2), or add the basis as columns"
        )
    from formulaic.utils.cast import as_columns

    usable = np.isfinite(x)
    beyond = call.options.get("extrapolation", "raise" if call.name == "bs" else None)
    if beyond in ("raise", "na"):
        usable &= (x >= state["lower_bound"]) & (x <= state["upper_bound"])
    result = call(np.where(usable, x, state.get("lower_bound", 0.0)).ravel(), _state=state)
    columns = {
        field: np.where(usable, np.reshape(column, x.shape), np.nan)
        for field, column in as_columns(result).items()
    }
    metadata = getattr(result, "__formulaic_metadata__", None)
    return Basis(columns, bool(metadata and metadata.spans_intercept))
