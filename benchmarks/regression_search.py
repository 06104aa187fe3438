"""How often the default fit of a regression misses its best peak.

Each case has two to four components whose lines cross, nest or nearly touch, in one to four
covariates, and in a third of the cases the weights have predictors too. The default fit is set
against the best of a much longer search with other starts, and of ascents from the truth and
from random coefficients, which owe nothing to the search's own moves.

Usage: python benchmarks/regression_search.py [--cases 10] [--seed 0] [FAMILY ...]
"""

import argparse
import collections
import warnings

import numpy as np
from scipy import special

import jaxmix as jm

# The family, the parameter that takes the covariates, and the name of its spread.
MODELS = {
    "normal": (jm.Normal(), "mean", "sd"),
    "poisson": (jm.Poisson(), "rate", None),
    "binomial": (jm.Binomial(20), "prob", None),
    "weibull": (jm.Weibull(), "scale", "shape"),
}
LONG_SEARCH, RANDOM_STARTS = 300, 20


def draw_case(name, k, rng):
    """A sample, its predictors, and the parameters that made it."""
    (_, location, spread), n, size = MODELS[name], rng.choice([100, 250, 500]), rng.integers(1, 5)
    x = rng.normal(size=(size, n))
    x[1::2] = x[1::2] > 0.3
    columns, design = {f"x{i}": x[i] for i in range(size)}, np.vstack([np.ones(n), x])
    is_gated = rng.random() < 1 / 3
    logits = np.c_[rng.normal(0, 0.6, k), rng.normal(0, 1, k) * is_gated]
    logits -= logits[0]
    source = (rng.random(n) > special.softmax(logits @ design[:2], 0).cumsum(0)[:-1]).sum(0)
    coefficients = rng.normal(0, 0.7, (k, 1 + size)) * np.r_[1.3, np.full(size, size**-0.5)]
    coefficients[:, 0] += 2 * (name == "poisson")
    link, width = (coefficients @ design)[source, np.arange(n)], np.exp(rng.uniform(-3, -0.5, k))
    if name == "weibull":
        life = np.exp(link) * rng.weibull(1 / width[source])
        end = np.quantile(life, 0.85)
        data = jm.Sample.censored(np.minimum(life, end), life < end, covariates=columns)
    elif name == "normal":
        data = jm.Sample(rng.normal(link, width[source]), covariates=columns)
    else:
        y = (
            rng.poisson(np.exp(link))
            if name == "poisson"
            else rng.binomial(20, special.expit(link))
        )
        data = jm.Sample(y, covariates=columns)
    keys = [f"{location}:{term}" for term in ["intercept", *columns]]
    truth = dict(zip(keys, coefficients.T, strict=True))
    truth |= {spread: width if name == "normal" else 1 / width} if spread else {}
    return data, {location: list(columns), "weight": ["x0"] * is_gated}, truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10, help="for each family and k")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("families", nargs="*", default=MODELS)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    reached, starts = collections.defaultdict(list), collections.defaultdict(list)
    for name, k in ((name, k) for name in args.families for k in (2, 3, 4)):
        rng = np.random.default_rng([args.seed, k, *name.encode()])
        for case in range(args.cases):
            data, predictors, truth = draw_case(name, k, rng)
            inits = [truth] + [
                {key: v + rng.normal(0, 0.7, k) for key, v in truth.items() if ":" in key}
                for _ in range(RANDOM_STARTS)
            ]
            options = [{}, {"n_init": LONG_SEARCH, "seed": 1}]
            options += [{"init": init, "n_init": 1} for init in inits]
            fit, *others = (
                jm.fit(MODELS[name][0], data, k, predictors=predictors, **o) for o in options
            )
            best = max([fit, *others], key=lambda f: f.loglik if f.converged else -np.inf)
            is_reached = fit.converged and fit.loglik > best.loglik - 0.01
            if not is_reached:
                where = f"{name}, k = {k}, case {case}: {fit.loglik - best.loglik:+.2f}"
                verdict = f"{fit.status.name} after {fit.n_starts} starts"
                print(f"missed: {where}, {verdict}, against {best.status.name}", flush=True)
            for key in (name, f"k = {k}", "all"):
                reached[key].append((is_reached, is_reached or not fit.stderr_valid))
                starts[key].append(fit.n_starts)
    print(
        "| Cases | Count | Reached | Missed with status OK | Median starts |\n|---|---|---|---|---|"
    )
    for key, hits in sorted(reached.items()):
        good, honest = np.sum(hits, 0)
        print(
            f"| {key} | {len(hits)} | {good} | {len(hits) - honest} | {np.median(starts[key]):g} |"
        )


if __name__ == "__main__":
    main()
