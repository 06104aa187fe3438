"""The method of moments, in the general case and in the special ones."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxmix._engine.covariance import first_status
from jaxmix._engine.estimator import static
from jaxmix._methods.cohen import algebra
from jaxmix._methods.cohen.algebra import Moments, Pair, on_curve
from jaxmix._methods.cohen.estimator import CohenEstimator, Solution, two_normals
from jaxmix._methods.cohen.standard import Standard
from jaxmix._model.constraints import Space
from jaxmix._model.numerics import epsilon, find_root
from jaxmix._model.status import Status

CASES = ("general", "equal_sd", "symmetric", "equal_mean", "normal")
_SIZES = np.array([5, 4, 3, 4, 2], dtype=np.int32)
_SPECIAL = (algebra.equal_sd, algebra.symmetric, algebra.equal_mean, algebra.single_normal)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Matching(CohenEstimator):
    """Equate as many moments as there are parameters."""

    sheppard: Any
    r: Any  # None unless it is known
    significance: Any
    case: str = static()
    route: str = static()

    @property
    def space(self) -> Space:
        return two_normals(self.case)

    def locate(self, data: Standard, nu: Moments) -> Solution:
        auto = self.case == "auto"
        n_obs = data.weights.sum()
        case = jnp.int32(_choose_case(nu, n_obs, self.significance) if auto else self._code)
        extras = {"case": case, "n_params": jnp.asarray(_SIZES)[case]}
        if self.case not in ("general", "auto"):
            special = _SPECIAL[self._code - 1]
            return Solution(0 * nu.mean, lambda r, *_: r, lambda _, nu: special(nu), 0, extras)
        if self.r is not None:
            status = first_status((~algebra.has_curve(nu), Status.NO_SOLUTION))
            extras["n_params"] -= 1
            known = self.r / data.scale
            return Solution(known, lambda r, *_: r - known, on_curve, status, extras)

        roots = _ranked(_by_nonic(nu) if self.route == "nonic" else _by_cubic(nu), nu)
        solved = (case == 0) & ~jnp.isnan(roots[0])

        def equation(r: Array, nu: Moments, _: Standard) -> Array:
            return lax.cond(solved, _fifth_excess, lambda r, _: r, r, nu)

        def pair(r: Array, nu: Moments) -> Pair:
            special = [lambda _, nu, make=make: make(nu) for make in _SPECIAL]
            return lax.switch(case, [on_curve, *special], r, nu) if auto else on_curve(r, nu)

        status = first_status(
            ((case == 0) & ~solved, Status.NO_SOLUTION), (case == 4, Status.MERGED)
        )
        roots = jnp.where(solved, roots, jnp.nan)
        r = jnp.where(solved, roots[0], 0.0)
        return Solution(r, equation, pair, status, extras, roots)

    @property
    def _code(self) -> int:
        return CASES.index(self.case)


def _fifth_excess(r: Array, nu: Moments) -> Array:
    return on_curve(r, nu).fifth_moment() - nu.nu5


def _by_nonic(nu: Moments) -> Array:
    """The nonic's roots, polished and checked by the moment equation, where (23) is near 0/0."""

    def polish(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        r = state[0]
        excess, slope = jax.jvp(jax.vmap(lambda r: _fifth_excess(r, nu)), (r,), (jnp.ones_like(r),))
        return r - excess / slope, excess

    start = algebra.nonic_roots(nu)
    r, excess = lax.fori_loop(0, 4, polish, (start, start))
    tolerance = epsilon() ** 0.4
    r = jnp.where(jnp.abs(excess) < tolerance * (jnp.abs(nu.nu5) + nu.nu4), r, jnp.nan)
    same = jnp.abs(r - r[:, None]) < tolerance * (jnp.abs(r) + jnp.abs(nu.nu3))
    return jnp.where((same & np.tri(r.size, k=-1, dtype=bool)).any(1), jnp.nan, r)


def _by_cubic(nu: Moments) -> Array:
    """Section 2.1: from the r of equal variances to the nearest that gives the fifth moment."""
    nodes = algebra.admissible_stretch(nu).r(algebra.scan_points())
    negative = jax.vmap(_fifth_excess, (0, None))(nodes, nu) < 0
    distance = jnp.abs((nodes[1:] + nodes[:-1]) / 2 - algebra.equal_sd(nu).offset.sum())
    crosses = jnp.diff(negative)
    i = jnp.argmin(jnp.where(crosses, distance, jnp.inf))
    r = find_root(lambda r: _fifth_excess(r, nu), nodes[i], nodes[i + 1])
    return jnp.where(crosses.any(), r, jnp.nan)[None]


def _ranked(roots: Array, nu: Moments) -> Array:
    """The admissible roots, closest to the sample's sixth moment first, and then NaN."""

    def miss(r: Array) -> Array:
        pair = on_curve(r, nu)
        usable = pair.admissible & algebra.has_curve(nu)
        return jnp.where(usable, jnp.abs(pair.sixth_moment() - nu.nu6), jnp.inf)

    misses, roots = lax.sort((jax.vmap(miss)(roots), roots), num_keys=1)
    return jnp.where(misses < jnp.inf, roots, jnp.nan)


def _choose_case(nu: Moments, n: Array, significance: Any) -> Array:
    """Section 5: test the third moment under any symmetric law, then the fourth under a normal."""
    z = ndtri(1 - lax.stop_gradient(significance) / 2)
    skewed = n * nu.nu3**2 > z**2 * (nu.nu6 - 6 * nu.nu2 * nu.nu4 + 9 * nu.nu2**3 - nu.nu3**2)
    # The exact mean and variance of a normal sample's kurtosis.
    excess = nu.k4 / nu.nu2**2 + 6 / (n + 1)
    spread = z * jnp.sqrt(24 / (n + 3) * n / (n + 1) * (n - 2) / (n + 1) * (n - 3) / (n + 5))
    return jnp.select([skewed, excess < -spread, excess > spread], [0, 2, 3], 4)
