"""How often the 95% Wald intervals of the moment and conditional estimators cover the truth.

python benchmarks/cohen_coverage.py [--size 20000] [--replicates 2000]
"""

import argparse
import functools
import warnings

import numpy as np
from scipy.stats import norm

import jaxmix as jm
from jaxmix import cohen

# The two populations of Cohen's example, and one mixture of each special kind.
EXAMPLE = {"weight": [0.332, 0.668], "mean": [47.716, 57.607], "sd": [5.794, 3.030]}
EQUAL_SD = {"weight": [0.3, 0.7], "mean": [0, 3], "sd": [1, 1]}
SYMMETRIC = {"weight": [0.5, 0.5], "mean": [0, 3], "sd": [1, 1]}
EQUAL_MEAN = {"weight": [0.5, 0.5], "mean": [0, 0], "sd": [1, 2]}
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
    ("five moments", cohen.moments_many, raw, EXAMPLE),
    ("five moments", cohen.moments_many, binned, EXAMPLE),
    ("conditional ML", cohen.conditional_ml_many, raw, EXAMPLE),
    ("conditional ML", cohen.conditional_ml_many, binned, EXAMPLE),
    ("minimum chi-square", cohen.min_chi2_many, binned, EXAMPLE),
    ("equal deviations", special("equal_sd"), raw, EQUAL_SD),
    ("symmetric", special("symmetric"), raw, SYMMETRIC),
    ("equal means", special("equal_mean"), raw, EQUAL_MEAN),
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=20000)
    parser.add_argument("--replicates", type=int, default=2000)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    print("| Estimator | Data | Flagged | weight | mean 1 | mean 2 | sd 1 | sd 2 |")
    print("|---" * 8 + "|")
    for seed, (name, fit_many, draw, truth) in enumerate(CELLS):
        rng = np.random.default_rng(seed)
        fits = fit_many(draw(truth, options.size, rng) for _ in range(options.replicates))
        limits, cells = fits.confint(method="wald"), []
        for key, j in [("weight", 0), ("mean", 0), ("mean", 1), ("sd", 0), ("sd", 1)]:
            lower, upper = limits[key][:, j].T  # a flagged fit has NaN, and counts as a miss
            covered = (lower <= truth[key][j]) & (truth[key][j] <= upper)
            cells.append("held" if (lower == upper).any() else f"{100 * covered.mean():.1f}")
        flagged = np.count_nonzero(fits.status)
        print(f"| {name} | {draw.__name__} | {flagged} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
