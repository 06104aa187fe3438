"""How often the 95% Wald intervals of the moment and conditional estimators cover the truth.

python benchmarks/cohen_coverage.py [--replicates 2000]
"""

import argparse
import functools
import warnings

import numpy as np
from scipy.stats import norm

import jaxmix as jm
from jaxmix import cohen

MIXTURES = {
    "example": {"weight": [0.332, 0.668], "mean": [47.716, 57.607], "sd": [5.794, 3.030]},
    "apart": {"weight": [0.35, 0.65], "mean": [0, 4], "sd": [1, 1.3]},
    "apart, equal sd": {"weight": [0.3, 0.7], "mean": [0, 3], "sd": [1, 1]},
    "symmetric": {"weight": [0.5, 0.5], "mean": [0, 3], "sd": [1, 1]},
    "nested": {"weight": [0.5, 0.5], "mean": [47.5, 47.5], "sd": [2.5, 5]},
}
EDGES = np.arange(15.5, 80, 2)


def raw(truth, size, rng):
    source = rng.choice(2, size, p=truth["weight"])
    return rng.normal(np.take(truth["mean"], source), np.take(truth["sd"], source))


def binned(truth, size, rng):
    shares = np.diff(norm.cdf(EDGES[:, None], truth["mean"], truth["sd"]) @ truth["weight"])
    return jm.Sample.grouped(EDGES, rng.multinomial(size, shares / shares.sum()))


def special(case):
    return functools.partial(cohen.moments_many, case=case)


CELLS = [
    ("five moments", cohen.moments_many, binned, "example", 10**6),
    ("conditional ML", cohen.conditional_ml_many, binned, "example", 10**6),
    ("minimum chi-square", cohen.min_chi2_many, binned, "example", 10**6),
    ("five moments", cohen.moments_many, binned, "example", 20000),
    ("conditional ML", cohen.conditional_ml_many, binned, "example", 20000),
    ("minimum chi-square", cohen.min_chi2_many, binned, "example", 20000),
    ("five moments", cohen.moments_many, raw, "apart", 8000),
    ("equal deviations", special("equal_sd"), raw, "apart, equal sd", 8000),
    ("symmetric", special("symmetric"), raw, "symmetric", 8000),
    ("equal means", special("equal_mean"), raw, "nested", 8000),
    ("conditional ML", cohen.conditional_ml_many, raw, "apart", 2000),
    ("equal means", special("equal_mean"), binned, "nested", 10**6),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    print("| Estimator | Mixture | n | Flagged | weight | mean 1 | mean 2 | sd 1 | sd 2 |")
    print("|---" * 9 + "|")
    for seed, (name, fit_many, draw, mixture, size) in enumerate(CELLS):
        rng, truth = np.random.default_rng(seed), MIXTURES[mixture]
        fits = fit_many(draw(truth, size, rng) for _ in range(options.replicates))
        limits, cells = fits.confint(method="wald"), []
        for key, j in [("weight", 0), ("mean", 0), ("mean", 1), ("sd", 0), ("sd", 1)]:
            lower, upper = limits[key][:, j].T  # a flagged fit has NaN, and counts as a miss
            covered = (lower <= truth[key][j]) & (truth[key][j] <= upper)
            cells.append("held" if (lower == upper).any() else f"{100 * covered.mean():.1f}")
        flagged = np.count_nonzero(fits.status)
        row = [name, f"{mixture} ({draw.__name__})", str(size), str(flagged), *cells]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
