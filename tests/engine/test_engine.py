"""The maximiser, the implicit derivative and the covariance, on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmix import Status
from jaxmix._engine.climb import Objective, climb
from jaxmix._engine.covariance import assess
from jaxmix._engine.implicit import attach
from jaxmix._engine.lbfgs import lbfgs
from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.linear import Shifted, invert
from jaxmix._engine.newton import Local, begin, by_autodiff, newton
from jaxmix._engine.route import Route, host
from jaxmix._model.constraints import POSITIVE, UNIT, Block, Space, flatten

pytestmark = pytest.mark.usefixtures("x64")


def likelihood_of(space, loglik):
    def value(x):
        return loglik(space.constrain(x))

    return Likelihood(value, by_autodiff(value), space.constrain, space.unconstrain)


def verdict_at(space, peak):
    return assess(jax.jacfwd(lambda x: flatten(space.constrain(x)))(peak.x), peak.x, peak.local)


@pytest.mark.parametrize("solver", ["newton", "lbfgs"])
def test_multinomial_estimates_and_covariance(solver):
    counts = np.array([30.0, 50.0, 20.0])
    space = Space((Block("p", (3,), UNIT, simplex=True),))
    likelihood = likelihood_of(space, lambda params: counts @ jnp.log(params["p"]))
    start = jnp.array([3.0, -4.0])
    peak = newton(likelihood.local, lbfgs(likelihood.value, start) if solver == "lbfgs" else start)
    p = counts / 100
    assert peak.converged
    np.testing.assert_allclose(space.constrain(peak.x)["p"], p, rtol=1e-9)
    cov, status, _ = verdict_at(space, peak)
    assert status == Status.OK
    np.testing.assert_allclose(cov, (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-5)


def test_a_boundary_is_told_from_a_ridge():
    space = Space((Block("a", (2,), POSITIVE),))

    def verdict(loglik):
        peak = newton(likelihood_of(space, lambda params: loglik(*params["a"])).local, jnp.ones(2))
        assert peak.converged
        return verdict_at(space, peak)

    edge = verdict(lambda a, b: -10 * a + 5 * jnp.log(b) - b)
    assert edge.status == Status.BOUNDARY
    assert edge.doubtful.tolist() == [True, False]
    assert verdict(lambda a, b: 5 * jnp.log(a * b) - a * b).status == Status.SINGULAR


def test_curved_valley_and_saddle():
    valley = by_autodiff(lambda x: -100 * (x[1] - x[0] ** 2) ** 2 - (1 - x[0]) ** 2)
    np.testing.assert_allclose(newton(valley, jnp.array([-1.2, 1.0])).x, 1, atol=1e-8)
    saddle = by_autodiff(lambda x: -((x[0] ** 2 - 1) ** 2) - x[1] ** 2)
    np.testing.assert_allclose(np.abs(newton(saddle, jnp.zeros(2)).x), [1, 0], atol=1e-8)


def test_no_convergence_without_a_peak():
    assert not newton(by_autodiff(lambda x: x.sum()), jnp.zeros(1)).converged
    assert not newton(by_autodiff(lambda x: jnp.log(-1 - x @ x)), jnp.zeros(1)).converged


@pytest.mark.parametrize("size", [1, 6, 40])
@pytest.mark.parametrize("xp", [np, jnp])
def test_linear_algebra(size, xp):
    rng = np.random.default_rng(size)
    root, right = rng.normal(size=(size, 2 * size)), rng.normal(size=(size, 2))
    matrix = root @ root.T
    solved, definite = Shifted(xp.asarray(matrix)).solve(xp.array([0, -1e3]), right)
    assert definite.tolist() == [True, False]
    np.testing.assert_allclose(solved[0], np.linalg.solve(matrix, right), rtol=1e-8)
    np.testing.assert_allclose(invert(xp.asarray(matrix)) @ matrix, np.eye(size), atol=1e-10)
    inverses = invert(xp.stack([0 * matrix, matrix]))
    assert not np.isfinite(inverses[0]).all() and np.isfinite(inverses[1]).all()


def valleys(floors, x, owner):
    """Rosenbrock's function, with its peak at (floor, floor²), for each owner."""
    xp = np if isinstance(x, np.ndarray) else jnp
    (u, v), a = x.T, floors[owner]
    gradient = xp.stack([400 * u * (v - u**2) + 2 * (a - u), -200 * (v - u**2)], 1)
    rows = [1200 * u**2 - 400 * v + 2, -400 * u], [-400 * u, 200 + 0 * u]
    information = xp.stack([xp.stack(row, 1) for row in rows], 1)
    value = -100 * (v - u**2) ** 2 - (a - u) ** 2
    return Local(value, gradient, information, abs(information.diagonal(0, 1, 2)))


@pytest.mark.parametrize("sets", [None, 4, 8])
def test_more_ascents_than_lanes_each_reach_their_own_peak(sets):
    rng, floors = np.random.default_rng(0), np.array([1.0, -2.0, 0.5])
    starts, owner = rng.normal(size=(75, 2)), rng.integers(3, size=75)
    with host():
        route = Route(jax.devices()[0], sets) if sets else Route()
        local = jax.tree_util.Partial(valleys, route.place(floors))
        peaks = climb(Objective(local, 2**12), begin(starts, owner=owner), route)
    assert peaks.converged.all()
    np.testing.assert_allclose(peaks.x, np.c_[floors, floors**2][owner], atol=1e-8)


def towards_a_boundary(x, owner):
    """-exp(-u) - v², which rises to zero as u grows without limit."""
    bend = np.c_[np.exp(-x[:, 0]), 2 + 0 * owner]
    gradient = np.c_[bend[:, 0], -2 * x[:, 1]]
    return Local(-bend[:, 0] - x[:, 1] ** 2, gradient, bend[:, None] * np.eye(2), bend)


def test_an_ascent_does_not_walk_out_to_a_boundary_that_is_known():
    known = np.array([0.0, -np.inf, -0.2])
    with host():
        starts = begin(np.ones((3, 2)), known=known)
        peaks = climb(Objective(towards_a_boundary, 1), starts, Route())
    assert peaks.x[0, 0] < 8
    # With no peak known, or only a lower one, it goes all the way.
    assert peaks.converged[1:].all() and (peaks.local.value[1:] > -1e-11).all()


def test_implicit_derivative_when_ill_conditioned():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
    matrix = axes * np.logspace(0, 8, 6) @ axes.T

    def solution(b):
        return attach(lambda x: matrix @ x - b, jnp.zeros(6))

    np.testing.assert_allclose(jax.jacrev(solution)(jnp.zeros(6)), np.linalg.inv(matrix), 1e-6)


def test_space_round_trip():
    space = Space(
        (
            Block("weight", (4,), UNIT, simplex=True, held=(1,)),
            Block("mean", (3,), held=(0,)),
            Block("sd", (3,), POSITIVE, shared=True),
        )
    )
    held = {"weight": jnp.array([np.nan, 0.4, np.nan, np.nan]), "mean": jnp.array([7, np.nan, 0])}
    x = jnp.array([0.3, -1.0, 2.0, -3.0, 0.5])
    params = space.constrain(x, held)
    assert space.size == 5
    assert params["weight"].sum() == pytest.approx(1)
    assert (params["weight"][1], params["mean"][0]) == (0.4, 7)
    np.testing.assert_allclose(params["sd"], np.exp(0.5))
    np.testing.assert_allclose(space.unconstrain(params), x)
