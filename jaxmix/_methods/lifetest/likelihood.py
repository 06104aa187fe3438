"""The likelihood of Mendenhall and Hader's life test. Equation numbers are Miller's.

The two types are on the last axis of the weights and of the failure rates.
"""

import jax
import numpy as np

from jaxmix._engine.likelihood import Likelihood
from jaxmix._engine.newton import Local, by_autodiff
from jaxmix._methods.lifetest.tally import Tally
from jaxmix._model.arrays import Array, diagonal, namespace, sigmoid, softmax
from jaxmix._model.constraints import Params
from jaxmix._model.distribution import mix

_FAR_OUT = 24.0  # where the coordinates of a weight of zero and an infinite mean stop


def both(logit: Array) -> Array:
    """The logit of each type's share, from the first's."""
    return namespace(logit).stack([logit, -logit], -1)


def loglik(weight: Array, rate: Array, test: Tally) -> Array:
    """The log of (44), without its combinatorial constant."""
    xp = namespace(weight, rate)
    seen = test.failures * xp.log(xp.where(test.failures > 0, weight * rate, 1.0))
    survival = mix(weight, -(rate * test.cutoff)[..., None])[..., 0]
    return (seen - rate * test.times).sum(-1) + test.survivors * survival


def survivor_shares(weight: Array, rate: Array, test: Tally) -> Array:
    """The share of each type among the survivors: (52)."""
    return softmax(namespace(weight).log(weight) - rate * test.cutoff)


def coordinates(params: Params, unit: Array, ordered: bool = False) -> Array:
    """The logit of the weight, and the logs of the means, or of the first and of its excess."""
    weight, mean = params["weight"], params["mean"]
    xp, far = namespace(weight, mean), np.exp(_FAR_OUT)
    weight = xp.where(weight > 0, weight, 1 / far)
    mean = xp.where(mean > 0, xp.where(mean < np.inf, mean, unit * far) / unit, 1 / far)
    second = xp.maximum(mean[1] / mean[0] - 1, 1 / far) if ordered else mean[1]
    return xp.log(xp.stack([weight[0] / weight[1], mean[0], second]))


def local(x: Array, test: Tally) -> Local:
    """The log-likelihood with its derivatives, at unordered `coordinates`."""
    xp = namespace(x)
    weight, rate = sigmoid(both(x[0])), xp.exp(-x[1:])
    shares = survivor_shares(weight, rate, test)
    living = test.survivors * shares
    # If the survivors' types were known, these would be the gradient and the information.
    units, hazard = test.failures + living, rate * (test.times + living * test.cutoff)
    gradient = xp.append(units[0] - test.n_obs * weight[0], hazard - test.failures)
    complete = xp.diag(xp.append(test.n_obs * weight[0] * weight[1], hazard))
    odds_slope = xp.append(1.0, rate * test.cutoff * np.array([1, -1]))
    information = complete - living[0] * shares[1] * xp.outer(odds_slope, odds_slope)
    return Local(loglik(weight, rate, test), gradient, information, xp.abs(diagonal(information)))


def natural_slopes(x: Array, unit: Array) -> Array:
    """The Jacobian of the flattened parameters in unordered `coordinates`."""
    xp = namespace(x)
    means = (unit * xp.exp(x[1:]))[:, None] * np.array([[0, 1, 0], [0, 0, 1]])
    weights = sigmoid(x[0]) * sigmoid(-x[0]) * np.array([[1, 0, 0], [-1, 0, 0]])
    return xp.concatenate([means, weights])


def in_coordinates(inputs: Tally, ordered: bool) -> Likelihood:
    """The likelihood as a pure JAX function of its `coordinates`."""
    test, unit = inputs.standardized()
    xp = namespace(unit)

    def log_means(x: Array) -> Array:
        return xp.stack([x[1], x[1] + jax.nn.softplus(x[2])]) if ordered else x[1:]

    def value(x: Array) -> Array:
        fit = loglik(sigmoid(both(x[0])), xp.exp(-log_means(x)), test)
        return fit - test.failures.sum() * xp.log(unit)

    def constrain(x: Array) -> Params:
        return {"weight": sigmoid(both(x[0])), "mean": unit * xp.exp(log_means(x))}

    def unconstrain(params: Params) -> Array:
        return coordinates(params, unit, ordered)

    return Likelihood(value, by_autodiff(value), constrain, unconstrain)
