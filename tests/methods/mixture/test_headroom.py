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
