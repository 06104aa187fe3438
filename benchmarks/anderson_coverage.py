"""Coverage of 95% Wald intervals from the Hessian of L* and from the exact profile.

    python benchmarks/anderson_coverage.py [--replicates 2000]

The classes are unit normals a distance d apart. Intervals are symmetric on the natural scale,
so that they test the standard errors alone. A fit that has none counts as a miss.
"""

import argparse
import warnings

import numpy as np

from jaxmix import FitWarning, anderson

# The sizes of the two labelled samples and the compound, the first proportion, and d.
DESIGNS = [(200, 200, 400, 0.25, 2.0), (100, 100, 2000, 0.25, 2.0), (300, 100, 300, 0.7, 1.5)]


def simulate(first, second, compound, share, distance, replicates):
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, -1], [first, second, compound])
    for _ in range(replicates):
        in_first = np.where(labels < 0, rng.random(labels.size) < share, labels == 0)
        yield rng.normal(distance * in_first), labels


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=2000)
    replicates = parser.parse_args().replicates
    warnings.simplefilter("ignore", FitWarning)
    print(f"{'n1, n2, compound, θ, d':<30}{'errors':<10}weight  intercept  coef   flagged")
    for design in DESIGNS:
        share, distance = design[3:]
        truth = {"weight": share, "intercept": -(distance**2) / 2, "coef": distance}
        for kind in ("lstar", "profile"):
            fits = anderson.fit_many(simulate(*design, replicates), stderr=kind)
            covered = [
                abs(fits.params[k] - v) < 1.959964 * fits.stderr[k] for k, v in truth.items()
            ]
            weight, intercept, coef = (c[:, 0].mean() for c in covered)
            cells = f"{weight:<8.3f}{intercept:<11.3f}{coef:<7.3f}{np.sum(~fits.stderr_valid)}"
            print(f"{design!s:<30}{kind:<10}{cells}", flush=True)


if __name__ == "__main__":
    main()
