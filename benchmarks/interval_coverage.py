"""Coverage of nominal 95% intervals, for each method at a small and a large sample size.

A cell gives the lowest and highest coverage over the free parameters. Fits that did not converge
are counted and left out; an interval that is NaN counts as a miss.

Usage: python benchmarks/interval_coverage.py [--replicates 1000] [--boot 199] [TEXT ...]
"""

import argparse
import functools
import warnings

import numpy as np

import jaxmix as jm


def two_normals(gap):
    truth = {"weight": [0.4, 0.6], "mean": [0, gap], "sd": [1, 1.3]}

    def draw(n, rng):
        z = rng.normal(size=n)
        return np.where(rng.random(n) < 0.4, z, gap + 1.3 * z)

    return truth, draw


def binned(truth, draw):
    edges = np.arange(-8, 14, 0.7)
    return truth, lambda n, rng: jm.Sample.grouped(edges, np.histogram(draw(n, rng), edges)[0])


def life_test():
    means = np.array([230, 340])

    def draw(n, rng):
        kind = (rng.random(n) > 0.3).astype(int)
        life = rng.exponential(means[kind])
        failed = life < 900
        return jm.Sample.censored(np.minimum(life, 900), failed, labels=np.where(failed, kind, -1))

    return {"weight": [0.3, 0.7], "mean": means}, draw


def compound():
    def draw(n, rng):
        labels = np.repeat([0, 1, -1], [n // 4, n // 4, n // 2])
        first = np.where(labels < 0, rng.random(labels.size) < 0.3, labels == 0)
        return rng.normal(2.0 * first), labels

    return {"weight": [0.3, 0.7], "intercept": [-2], "coef": [[2]]}, draw


def two_poissons(rates):
    def draw(n, rng):
        return rng.poisson(np.where(rng.random(n) < 0.4, *rates))

    return {"rate": rates}, draw


GENERAL = functools.partial(jm.fit_many, jm.Normal(), n_components=2)
SPLIT = functools.partial(jm.mpsd.split_many, jm.Poisson())
CASES = [
    ("general fit, means 4.5 apart", GENERAL, two_normals(4.5), (100, 1000)),
    ("general fit, means 2.5 apart", GENERAL, two_normals(2.5), (100,)),
    ("life test", jm.lifetest.mendenhall_hader_many, life_test(), (100, 1000)),
    ("Anderson", jm.anderson.fit_many, compound(), (120, 1000)),
    ("Cohen, binned", jm.cohen.conditional_ml_many, binned(*two_normals(4.5)), (100, 1000)),
    ("split, rates 3 and 25", SPLIT, two_poissons([3, 25]), (100, 1000)),
    ("split, rates 2 and 5", SPLIT, two_poissons([2, 5]), (1000,)),
]


def coverage(fits, truth, method, **options):
    """The range of coverage over the parameters, as text."""
    try:
        if method == "bootstrap":  # a seed of its own for each data set
            each = [fit.confint(method=method, seed=i, **options) for i, fit in enumerate(fits)]
            limits = {name: np.stack([one[name] for one in each]) for name in truth}
        else:
            limits = fits.confint(method=method)
    except ValueError as error:
        if "no profile" not in str(error):
            raise
        return "none"
    rates = [
        np.ravel(((limits[name][..., 0] <= true) & (true <= limits[name][..., 1])).mean(0))
        for name, true in truth.items()
    ]
    rates = 100 * np.concatenate(rates)
    return f"{rates.min():.1f}-{rates.max():.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--boot", type=int, default=199)
    parser.add_argument("text", nargs="*")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    print("| Case | n | Failed | Wald | Profile | Bootstrap |\n|---|---|---|---|---|---|")
    for name, fit_many, (truth, draw), sizes in CASES:
        for n in sizes if not args.text or any(text in name for text in args.text) else ():
            rng = np.random.default_rng(n)
            fits = fit_many([draw(n, rng) for _ in range(args.replicates)])
            good = fits[np.flatnonzero(fits.converged)]
            cells = [coverage(good, truth, method) for method in ("wald", "profile")]
            cells.append(coverage(good, truth, "bootstrap", n_boot=args.boot))
            print(f"| {name} | {n} | {len(fits) - len(good)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
