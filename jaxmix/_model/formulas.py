"""From a list of columns, a formula, or a fit's keys, to the terms of a linear predictor.

Formulaic parses a formula and decides which columns keep its matrix of full rank. It evaluates
nothing: `expressions.py` does that.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmix._model.covariates import Levels, listed
from jaxmix._model.expressions import Basis, column_code, expression, python_code
from jaxmix._model.terms import Design, Pick, Pool, Term, check_levels, dummies

MAX_TERMS = 2000  # each Newton step factors a matrix several times as wide
_DUMMY = re.compile(r"(C\(.*?\)|.+?)\[(T\.)?(.*)\]", re.DOTALL)
_POWER = re.compile(r"(\w+)\s*(?:\*\*|\^)\s*(\d+)")
_PASS_PREDICTORS = "pass the fit itself as predictors="


class Request(NamedTuple):
    """The predictors that the user asked for, before any data are read."""

    codes: dict[str, str]  # of each factor, under the name that its terms begin with
    formula: Any = None  # formulaic's, or None for a list

    @classmethod
    def read(cls, name: str, given: Iterable[str] | str) -> "Request":
        """A parameter's list of columns, or its formula."""
        if isinstance(given, str):
            return _parse(given)
        if isinstance(given, set | frozenset) or not isinstance(given, Iterable):
            raise ValueError(
                f"the predictors of {name!r} are {given!r}; give a list of columns or a formula"
            )
        columns = list(map(str, given))
        for column in columns:
            if columns.count(column) > 1:
                raise ValueError(f"the predictors of {name!r} name {column!r} twice; remove one")
        return cls({column: column_code(column) for column in columns})

    @property
    def sources(self) -> list[str]:
        """The user's columns that it reads."""
        return [source for code in self.codes.values() for source in expression(code).sources]

    def learn(self, name: str, pool: Pool) -> Design:
        """The terms, with the levels and the state that the pool's rows give them."""
        learned = {label: pool.learn(code) for label, code in self.codes.items()}
        for label, (factor, _) in learned.items():
            check_levels(label, factor)
        products: list[list[tuple[str, bool]]] = [[], *([(label, True)] for label in self.codes)]
        if self.formula is not None:
            spans = {
                label: factor.levels is not None or (isinstance(v, Basis) and v.spans_intercept)
                for label, (factor, v) in learned.items()
            }
            products = _full_rank(self.formula, spans)
        terms: list[Term] = []
        for product in filter(None, products):
            columns = [_columns(label, *learned[label], reduced) for label, reduced in product]
            if len(terms) + math.prod(map(len, columns)) > MAX_TERMS:
                raise ValueError(
                    f"{name!r} has more than {MAX_TERMS} terms; use fewer, or merge levels"
                )
            codes = [self.codes[label] for label, _ in product]
            for chosen in itertools.product(*(c.items() for c in reversed(columns))):
                names, picks = zip(*reversed(chosen), strict=True)  # the first varies fastest
                terms.append(Term(":".join(names), tuple(zip(codes, picks, strict=True))))
        return Design(name, [] in products, tuple(terms))


class Piece(NamedTuple):
    """One factor in the name of a term."""

    code: str
    level: str | None  # if it is a dummy


def read_term(term: str, known: Sequence[str], text: Iterable[str]) -> list[Piece]:
    """The factors that a term's name shows. A name or a level may itself hold a colon."""
    text = set(text)
    if term in known and term not in text:
        return [Piece(column_code(term), None)]
    pieces, pending = [], []
    for word in term.split(":"):
        pending.append(word)
        if piece := _read_piece(":".join(pending), known, text):
            pieces.append(piece)
            pending = []
    if pending:
        raise ValueError(
            f"the term {term!r} cannot be rebuilt from the covariates {listed(known)} by its name "
            f"alone; check the name, or {_PASS_PREDICTORS}"
        )
    return pieces


def rebuild(terms: Mapping[str, list[Piece]], pool: Pool) -> dict[str, Term]:
    """Terms from their pieces. The pool gains the levels that only the names show."""
    named: dict[str, list[str]] = {}
    for code, level in itertools.chain(*terms.values()):
        named.setdefault(code, []).extend([] if level is None else [level])
    positions: dict[str, dict[str, int]] = {}
    for code, names in named.items():
        factor, _ = pool.learn(code)
        if (factor.levels is not None) != bool(names):
            raise ValueError(f"the terms in {code} do not suit its kind; {_PASS_PREDICTORS}")
        if factor.levels is not None:
            levels = _with_named(factor.levels, names, expression(code).sources[0])
            pool.factors[code] = factor._replace(levels=levels)
            positions[code] = {str(level): i for i, level in enumerate(levels)}
    return {
        name: Term(name, tuple((c, None if v is None else positions[c][v]) for c, v in pieces))
        for name, pieces in terms.items()
    }


def _parse(text: str) -> Request:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        formula = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        if "`.` operator" in reason:
            reason = "Name each column in place of the dot."
        raise ValueError(f"the formula {text!r} cannot be read. {reason}") from None
    if not isinstance(formula, SimpleFormula):
        raise ValueError(
            f"the formula {text!r} has a response or several parts; give only a right-hand side, "
            "such as 'age + group'"
        )
    if not len(formula):
        raise ValueError(f"the formula {text!r} has no terms; to hold a parameter, use fixed=")
    if power := _POWER.search(_outside_brackets(text)):
        raise ValueError(
            f"in the formula {text!r}, {power[0]} crosses {power[1]} with itself, which adds "
            f"nothing; for a power, write I({power[1]}**{power[2]})"
        )
    codes = {}
    for term in formula:
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                codes[factor.expr] = column_code(factor.expr)
            elif factor.eval_method.value == "python":
                codes[factor.expr] = expression(python_code(factor.expr)).code
            elif factor.expr != "1":
                raise ValueError(f"the formula {text!r} scales a term; write that as I(2 * x)")
    return Request(codes, formula) if codes else Request({})


def _outside_brackets(text: str) -> str:
    """A formula with a mark in place of each call's arguments, and of anything quoted or braced."""
    while (shorter := re.sub(r"`[^`]*`|\{[^{}]*\}|\([^()]*\)", "#", text)) != text:
        text = shorter
    return text


def _full_rank(formula: Any, spans: Mapping[str, bool]) -> list[list[tuple[str, bool]]]:
    """The products of factors in a formula, and whether each factor loses a column in them.

    That depends only on which factors span the intercept, so two made-up rows are enough.
    """
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor
    from formulaic.parser.types import Term as Product

    def looked_up(factor: Any) -> Any:
        return Factor(factor.expr, eval_method="lookup") if factor.expr in spans else factor

    rows = {name: np.array(["a", "b"], object) if spans[name] else np.ones(2) for name in spans}
    inert = SimpleFormula([Product(map(looked_up, term.factors)) for term in formula])
    matrix: Any = inert.get_model_matrix(rows, context={}, materializer="pandas")
    return [
        [(scoped.factor.expr, scoped.reduced) for scoped in product.factors]
        for term in matrix.model_spec.structure
        for product in term.scoped_terms
    ]


def _columns(label: str, factor: Any, value: object, reduced: bool) -> dict[str, Pick]:
    """The names of a factor's columns, and how each is picked."""
    if isinstance(value, Basis):
        fields = list(enumerate(value.columns))[reduced and value.spans_intercept :]
        return {f"{label}[{field}]": i for i, field in fields}
    if factor.levels is None:
        return {label: None}
    if (call := expression(factor.code).contrasts) is None:
        return dummies(label, factor.levels, reduced)
    try:
        contrasts = call()
        matrix = contrasts.get_coding_matrix(list(factor.levels), reduced)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label}, with the levels {listed(factor.levels)}: {error}") from None
    pattern = contrasts.get_factor_format(factor.levels, reduced)
    return {
        pattern.format(name=label, field=field): tuple(map(float, column))
        for field, column in matrix.items()
    }


def _read_piece(piece: str, known: Sequence[str], text: set[str]) -> Piece | None:
    label, level, is_treatment = piece, None, False
    if piece not in known and (match := _DUMMY.fullmatch(piece)):
        label, is_treatment, level = match[1], bool(match[2]), match[3]
    try:
        formula = expression(column_code(label) if label in known else python_code(label))
    except ValueError:
        return None
    is_dummy = label in text or formula.is_categorical
    if formula.transforms or not set(formula.sources) <= set(known):
        return None
    if is_dummy != (level is not None) or (formula.contrasts and not is_treatment):
        return None
    return Piece(formula.code, level)


def _with_named(levels: Levels, names: list[str], source: str) -> Levels:
    """A sample's levels, and then those that only the keys name. One may be the reference."""
    unnamed = [level for level in levels if str(level) not in names]
    if len(unnamed) > 1:
        raise ValueError(
            f"no key names the levels {listed(unnamed)} of {source!r}, and only one can be the "
            "reference; give a coefficient for each of the others"
        )
    own = set(map(str, levels))
    return (*levels, *(name for name in dict.fromkeys(names) if name not in own))
