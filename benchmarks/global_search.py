"""How often the default search finds the best fit of a random hard mixture.

Each case is compared with the best converged fit, spikes excluded, from two other searches:
200 random starts drawn here, and 200 of jaxmix's own starts under another seed. A lone start has
no rival to lose to, so it may end on a narrow clump that a search ranks lower on purpose. The
first figure therefore ranks peaks as the search does, and the second by plain log-likelihood.
planted_groups.py tests the ranking itself.

Usage: python benchmarks/global_search.py [--cases 300] [--seed 0]
"""

import argparse
import collections
import warnings

import numpy as np
from scipy import special

import jaxmix as jm
from jaxmix._engine.route import host
from jaxmix._methods.evidence import weigh
from jaxmix._model.table import tabulate

STARTS = 200


def by_moments(name, mean, spread):
    """Parameters with about this mean; `spread` is an sd, or a coefficient of variation."""
    shape = 1.2 / spread
    return {
        "Normal": {"mean": mean, "sd": spread},
        "LogNormal": {"mu": np.log(np.abs(mean) + 1e-9), "sigma": spread},
        "Gamma": {"shape": spread**-2, "scale": mean * spread**2},
        "Weibull": {"shape": shape, "scale": mean / special.gamma(1 + 1 / shape)},
        "Exponential": {"mean": mean},
        "Poisson": {"rate": mean},
    }[name]


def draw_case(name, k, rng):
    """Unequal weights and overlapping components; half of the Weibull cases are censored."""
    n = rng.integers(270, 500)
    source = rng.choice(k, n, p=0.85 * rng.dirichlet(np.ones(k)) + 0.15 / k)
    steps = np.cumsum(rng.uniform(0.3, 3.0, k))
    if name == "Normal":
        return jm.Sample(rng.normal(steps[source], np.exp(rng.uniform(-1.2, 0.7, k))[source]))
    if name == "Poisson":
        return jm.Sample(rng.poisson((0.5 * steps[source]) ** 2 * 2))
    if name == "Exponential":
        return jm.Sample(rng.exponential(np.exp(steps[source])))
    p = by_moments(name, np.exp(0.4 * steps)[source], rng.uniform(0.1, 0.6, k)[source])
    if name == "LogNormal":
        return jm.Sample(rng.lognormal(p["mu"], p["sigma"]))
    if name == "Gamma":
        return jm.Sample(rng.gamma(p["shape"], p["scale"]))
    x = p["scale"] * rng.weibull(p["shape"])
    end = np.quantile(x, 0.96) if rng.random() < 0.5 else np.inf
    return jm.Sample.censored(np.minimum(x, end), x <= end)


def random_start(name, data, k, rng):
    """Random weights, means at random observations, and spreads over a wide range."""
    mean = rng.choice(data.lower, k) + (rng.random(k) if name == "Poisson" else 0)
    spread = np.exp(rng.uniform(-3, 0, k)) * (data.lower.std() if name == "Normal" else 1)
    return {"weight": rng.dirichlet(np.ones(k)), **by_moments(name, mean, spread)}


def height(fit, data):
    """The log-likelihood, less the handicap of any narrow component."""
    with host():
        evidence = weigh(fit.family, fit._estimator.space, fit.params, tabulate(data), 0)
    return fit.loglik - float(evidence.discount)


def shortfalls(name, data, k, rng):
    """How far the default fit lies below the best of many, with and without handicaps."""
    family = getattr(jm, name)()
    fits = [jm.fit(family, data, k, n_init=STARTS, seed=1)]
    for _ in range(STARTS):
        fits.append(jm.fit(family, data, k, init=random_start(name, data, k, rng), n_init=1))
    default = jm.fit(family, data, k)
    fits = [default, *(fit for fit in fits if fit.converged)]
    heights = [height(fit, data) for fit in fits]
    return np.array([max(heights) - heights[0], max(f.loglik for f in fits) - default.loglik])


def cases(count, seed):
    names = ["Normal", "Weibull", "Poisson", "Gamma", "Normal", "Exponential", "LogNormal"]
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        name, k = names[index % len(names)], 2 + index % 4
        yield name, k, draw_case(name, k, rng), rng


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    reached = collections.defaultdict(list)
    for name, k, data, rng in cases(args.cases, args.seed):
        gaps = shortfalls(name, data, k, rng)
        if gaps.max() > 0.01:
            print(f"missed by {gaps[0]:.3f}, or plainly {gaps[1]:.3f}: {name}, k = {k}", flush=True)
        for key in (name, f"k = {k}", "all"):
            reached[key].append(gaps <= 0.01)
    for key, hits in sorted(reached.items()):
        ranked, plain = np.sum(hits, 0)
        print(f"{key:12} {ranked:3} of {len(hits):3} within 0.01, or plainly {plain}")


if __name__ == "__main__":
    main()
