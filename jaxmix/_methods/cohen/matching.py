"""The method of moments, in the general case and in the special ones."""

import dataclasses

import jax
import numpy as np
from jax import lax

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import static
from jaxmix._methods.cohen import algebra, equations
from jaxmix._methods.cohen.algebra import Moments, Pair, on_curve
from jaxmix._methods.cohen.equations import (
    CURVE,
    FIRST_WEIGHT,
    MEAN_GAP,
    NU1,
    NU2,
    NU3,
    NU4,
    NU5,
    NU6,
    VARIANCE_GAP,
    WEIGHT,
)
from jaxmix._methods.cohen.estimator import (
    CASES,
    EQUAL_MEAN,
    GENERAL,
    NORMAL,
    SYMMETRIC,
    CohenEstimator,
    Solution,
    two_normals,
)
from jaxmix._methods.cohen.standard import Standard
from jaxmix._methods.complete import special_functions
from jaxmix._model.arrays import Array, constant, namespace, repeat
from jaxmix._model.constraints import Space
from jaxmix._model.numerics import epsilon, find_root
from jaxmix._model.status import Status

# For each of CASES, what its five equations fix, and their solution given r.
_FIXED = np.array(
    [
        [NU1, NU2, NU3, NU4, NU5],
        [NU1, NU2, NU3, NU4, VARIANCE_GAP],
        [NU1, NU2, NU4, WEIGHT, VARIANCE_GAP],
        [NU1, NU2, NU4, NU6, MEAN_GAP],
        [NU1, NU2, WEIGHT, MEAN_GAP, VARIANCE_GAP],
    ],
    np.int32,
)
_PAIRS = (
    on_curve,
    lambda _, nu: algebra.equal_sd(nu),
    lambda _, nu: algebra.symmetric(nu),
    lambda _, nu: algebra.equal_mean(nu),
    lambda _, nu: algebra.single_normal(nu),
)
_POLISHING_STEPS = 4  # of Newton's, which take a root from two digits to all of them


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matching(CohenEstimator):
    """Equate as many moments as there are parameters."""

    sheppard: bool
    r: Array | None  # None unless it is known
    significance: Array
    case: str = static()
    route: str = static()

    @property
    def space(self) -> Space:
        return two_normals(self.case)

    def locate(self, data: Standard, is_merged: bool) -> Solution:
        xp, nu = namespace(data.scale), data.nu
        if self.case == "auto":
            case = _choose_case(nu, data.weights.sum(), self.significance).astype(np.int32)
        else:
            case = xp.int32(CASES.index(self.case))
        fixed = xp.asarray(_FIXED)[case] if self.r is None else xp.asarray(CURVE)
        n_params = (fixed <= NU6).sum().astype(np.int32)

        def pair(r: Array, nu: Moments) -> Pair:
            if self.case != "auto":
                return _PAIRS[CASES.index(self.case)](r, nu)
            return _PAIRS[case](r, nu) if xp is np else lax.switch(case, _PAIRS, r, nu)

        def influence(pair: Pair, data: Standard) -> Array:
            responses = equations.response(pair, fixed)
            # A held weight has no error, not even of rounding.
            is_held = (np.arange(len(responses)) == FIRST_WEIGHT) & (fixed == WEIGHT).any()
            responses = xp.where(is_held[:, None], 0.0, responses)
            return equations.through_moments(responses, fixed, data.on_central)

        if self.r is not None or self.case not in ("general", "auto"):
            known = xp.zeros(()) if self.r is None else self.r / data.scale
            off_curve = (case == GENERAL) & ~algebra.has_curve(nu)
            status = first_status((off_curve, Status.NO_SOLUTION))
            return Solution(known, lambda r, _: r - known, pair, influence, status, case, n_params)

        roots = _ranked(_by_nonic(nu) if self.route == "nonic" else _by_cubic(nu), nu)
        solved = (case == GENERAL) & ~xp.isnan(roots[0])

        def equation(r: Array, data: Standard) -> Array:
            return lax.cond(solved, _fifth_excess, lambda r, _: r, r, data.nu)

        status = first_status(
            ((case == GENERAL) & ~solved, Status.NO_SOLUTION), (case == NORMAL, Status.MERGED)
        )
        r, roots = xp.where(solved, roots[0], 0.0), xp.where(solved, roots, np.nan)
        return Solution(r, equation, pair, influence, status, case, n_params, roots)


def _fifth_excess(r: Array, nu: Moments) -> Array:
    return on_curve(r, nu).fifth_moment() - nu.nu5


def _by_nonic(nu: Moments) -> Array:
    """The nonic's roots, polished and checked by the moment equation, where (23) is near 0/0."""

    def polish(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        r, _, count = state
        pair = on_curve(r, nu)
        excess = pair.fifth_moment() - nu.nu5
        return r - excess / equations.fifth_slope(pair), excess, count + 1

    xp, start = namespace(*nu), algebra.nonic_roots(nu)
    r, excess, _ = repeat(xp, lambda state: state[2] < _POLISHING_STEPS, polish, (start, start, 0))
    tolerance = epsilon() ** 0.4  # a double root keeps only half of its digits
    r = xp.where(xp.abs(excess) < tolerance * (xp.abs(nu.nu5) + nu.nu4), r, np.nan)
    same = xp.abs(r - r[:, None]) < tolerance * (xp.abs(r) + xp.abs(nu.nu3))
    return xp.where((same & np.tri(r.size, k=-1, dtype=bool)).any(1), np.nan, r)


def _by_cubic(nu: Moments) -> Array:
    """Section 2.1: from the r of equal variances to the nearest that gives the fifth moment."""
    xp = namespace(*nu)
    nodes = algebra.admissible_stretch(nu).r(xp.asarray(algebra.scan_points()))
    distance = xp.abs((nodes[1:] + nodes[:-1]) / 2 - algebra.equal_sd(nu).r)
    crosses = xp.diff(_fifth_excess(nodes, nu) < 0)
    i = xp.argmin(xp.where(crosses, distance, np.inf))
    r = find_root(lambda r: _fifth_excess(r, nu), nodes[i], nodes[i + 1])
    return xp.where(crosses.any(), r, np.nan)[None]


def _ranked(roots: Array, nu: Moments) -> Array:
    """The admissible roots, closest to the sample's sixth moment first, and then NaN."""
    xp, pairs = namespace(roots), on_curve(roots, nu)
    usable = pairs.admissible & algebra.has_curve(nu)
    misses = xp.where(usable, xp.abs(pairs.sixth_moment() - nu.nu6), np.inf)
    return xp.where(misses < np.inf, roots, np.nan)[xp.argsort(misses, stable=True)]


def _choose_case(nu: Moments, n: Array, significance: Array) -> Array:
    """Section 5: test the third moment under any symmetric law, then the fourth under a normal."""
    xp, z = namespace(n), special_functions(n).ndtri(1 - constant(significance) / 2)
    skewed = n * nu.nu3**2 > z**2 * (nu.nu6 - 6 * nu.nu2 * nu.nu4 + 9 * nu.nu2**3 - nu.nu3**2)
    # The exact mean and variance of a normal sample's kurtosis.
    excess = nu.k4 / nu.nu2**2 + 6 / (n + 1)
    spread = z * xp.sqrt(24 / (n + 3) * n / (n + 1) * (n - 2) / (n + 1) * (n - 3) / (n + 5))
    tests = [skewed, excess < -spread, excess > spread]
    return xp.select(tests, [GENERAL, SYMMETRIC, EQUAL_MEAN], NORMAL)
