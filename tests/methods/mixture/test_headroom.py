"""Lindsay's bound shortens a search of counts only where no mixture could do better."""

import numpy as np
import pytest
from scipy import stats

import jaxmix as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmix.FitWarning")


def steepest_slope(fit, counts):
    rates = np.linspace(1e-6, counts.max(), 2000)[:, None]
    mixture = fit.params["weight"] @ stats.poisson.pmf(counts, fit.params["rate"][:, None])
    return (stats.poisson.pmf(counts, rates) / mixture - 1).sum(1).max()


def test_a_search_is_short_only_if_no_mixture_is_better():
    rng = np.random.default_rng(0)
    datasets = [rng.poisson(rng.choice([2, 9], 200)) for _ in range(8)]
    fits = [jm.fit(jm.Poisson(), counts, 3) for counts in datasets]
    slopes = np.array(list(map(steepest_slope, fits, datasets)))
    is_short = np.array([fit.n_starts < 100 for fit in fits])
    assert is_short.any() and (slopes[is_short] < 0.05).all()
    assert is_short[slopes < 1e-3].all()


@pytest.mark.parametrize("seed", range(4))
def test_no_exponential_on_the_lowest_values_would_gain(seed):
    x = np.random.default_rng(seed).exponential(np.repeat([1.0, 30.0], 150))
    x[0] = x.min() / 20
    fit, means = jm.fit(jm.Exponential(), x, 3), np.geomspace(x.min() / 3, x.max(), 300)
    two = jm.fit(jm.Exponential(), x, 2).pdf(x)
    third = stats.expon.pdf(x, scale=means[:, None])
    gains = [np.log((1 - share) * two + share * third).sum(1).max() for share in (0.002, 0.003)]
    assert fit.loglik > max(gains) - 1e-3
