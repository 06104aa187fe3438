"""An interval for the proportions that holds when the fit itself has too much freedom.

Among separated classes, L* can move the boundary wherever it suits the compound. Here a linear
discriminant is learnt from the labelled rows alone, each of them is scored as if it had been left
out, and the compound's mean score is matched to the classes'.
"""

import numpy as np
from scipy.special import softmax

from jaxmix._methods.anderson.data import Data
from jaxmix._methods.anderson.features import Terms

_RIDGE = 1.0  # in rows, so that there may be more terms than labelled rows
# Added to the variance of the scores, which are 0 or 1 at best. It keeps the probabilities soft,
# so that a few labelled rows, all classified rightly, still show how much they vary.
_BLUR = 0.05
_SINGULAR = 1e8  # a condition number at which the scores no longer tell every class apart


def interval(data: Data, terms: Terms, z: float) -> np.ndarray:
    """Limits for each proportion, `z` distribution-free standard errors from its estimate."""
    x, labels, weights = (np.asarray(column)[data.rows.weights > 0] for column in data.rows)
    k = data.n_classes
    members = labels == np.append(np.arange(k), -1)[:, None]
    sizes = members @ weights
    average = members * weights / sizes[:, None]  # over each sample, the compound last

    features = np.asarray(terms.expand(_standardise(x, weights)))
    features[:, 1:] = _standardise(features[:, 1:], weights)
    scores = _left_out_scores(features, members[:k].T, weights)

    centres = average[:k] @ scores
    residuals = scores - members[:k].T @ centres
    within = (residuals.T * average[:k].mean(0)) @ residuals + _BLUR * np.eye(k)
    slopes = np.linalg.solve(within, centres.T)
    chances = softmax(scores @ slopes - np.diag(centres @ slopes) / 2, axis=1)

    confusion = average[:k] @ chances
    if np.linalg.cond(confusion) > _SINGULAR:
        return np.tile([0.0, 1.0], (k, 1))
    votes = chances @ np.linalg.inv(confusion)  # unbiased for a row's class
    means = average @ votes
    variances = average @ (votes - members.T @ means) ** 2 / np.maximum(sizes - 1, 1)[:, None]
    stderr = np.sqrt(np.append(means[k], 1.0) ** 2 @ variances)
    return np.clip(means[k, :, None] + z * stderr[:, None] * [-1, 1], 0.0, 1.0)


def _standardise(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    x = x - x[0]  # a constant column becomes exactly 0
    x = x - np.average(x, 0, weights)
    spread = np.average(np.abs(x), 0, weights)
    return x / np.where(spread > 0, spread, 1.0)


def _left_out_scores(features: np.ndarray, classes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Ridge predictions of the class indicators, without one repeat of each labelled row."""
    weights = weights * classes.any(1)
    ridge = np.diag(np.append(0.0, np.full(features.shape[1] - 1, _RIDGE)))
    solved = np.linalg.solve((features.T * weights) @ features + ridge, features.T).T
    fitted = solved @ ((features.T * weights) @ classes)
    leverage = ((solved * features).sum(1) * np.minimum(weights, 1.0))[:, None]
    return (fitted - leverage * classes) / (1 - leverage)
