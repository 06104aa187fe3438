"""Whether multivariate fits find the best peak, keep small groups, and have honest intervals.

"hard" sets the default fit against a much longer search, and against ascents from the truth and
from scikit-learn's k-means and random starts. "wrong" does so with too few components, of any type
of covariance. "planted" and "coverage" judge by the model that made the data, through SciPy.

Usage: python benchmarks/vector_search.py [--cases 10] [--seed 0] [PART ...]
"""

import argparse
import collections
import itertools
import warnings

import numpy as np
from scipy import special, stats

import jaxmix as jm

FULL = jm.MultivariateNormal()
LONG_SEARCH, PEER_STARTS = 200, 6


def draw(truth, counts, rng):
    parts = zip(truth["mean"], truth["covariance"], counts, strict=True)
    return rng.permutation(np.vstack([rng.multivariate_normal(*part) for part in parts]))


def loglik(truth, x):
    laws = map(stats.multivariate_normal, truth["mean"], truth["covariance"])
    return special.logsumexp([law.logpdf(x) for law in laws], 0, truth["weight"][:, None]).sum()


def model(weight, d, gap, rng, widths=1.0, slant=1.0):
    """Components whose closest two are `gap` apart; `slant` stretches and turns them all alike."""
    k, mean = len(weight), rng.normal(size=(len(weight), d))
    mean *= gap / np.sort(np.linalg.norm(mean - mean[:, None], axis=-1), None)[k]
    roots = (np.eye(d) + rng.normal(0, 0.35 / np.sqrt(d), (k, d, d))) * np.reshape(
        widths, (-1, 1, 1)
    )
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0] * slant ** np.linspace(0, 1, d)
    covariance = turn @ roots @ roots.mT @ turn.T
    return {"weight": np.asarray(weight), "mean": mean @ turn.T, "covariance": covariance}


def hard(cases, rng):
    from sklearn.mixture import GaussianMixture

    hits = collections.defaultdict(list)
    for k, slant, _ in itertools.product((2, 3, 4), (1, 100), range(cases)):
        d, n = rng.choice([2, 3, 5, 8]), rng.choice([200, 400, 800])
        truth = model(
            rng.dirichlet(np.full(k, 5)), d, rng.uniform(2, 5), rng, rng.uniform(0.5, 1.2, k), slant
        )
        x = draw(truth, rng.multinomial(n, truth["weight"]), rng)
        peers = [
            GaussianMixture(k, tol=1e-8, max_iter=500, random_state=0).fit(x),
            *(
                GaussianMixture(k, init_params="random_from_data", random_state=i).fit(x)
                for i in range(PEER_STARTS)
            ),
        ]
        inits = [truth] + [
            dict(zip(truth, (p.weights_, p.means_, p.covariances_), strict=True)) for p in peers
        ]
        fit, others = jm.fit(FULL, x, k), [jm.fit(FULL, x, k, n_init=LONG_SEARCH, seed=1)]
        others += [jm.fit(FULL, x, k, init=init, n_init=1) for init in inits]
        # A higher peak that the rule of evidence would discount is no miss, but is counted too.
        sound = [f for f in others if f.converged and f.params["weight"].min() * n > 8 + 4 * d]
        best = max(f.loglik for f in [fit, *sound])
        plain = max(f.loglik for f in [fit, *others] if f.converged or f is fit)
        is_reached = fit.converged and fit.loglik > best - 0.01
        if not is_reached:
            print(f"missed: k = {k}, d = {d}, n = {n}: {fit.loglik - best:+.2f}, {fit.status.name}")
        row = is_reached, fit.loglik > plain - 0.01, fit.stderr_valid and not is_reached
        for key in ("correlated" if slant > 1 else "round", "all"):
            hits[key].append((*row, n * peers[0].lower_bound_ > best - 0.01))
    print("| Cases | Count | Reached | With small clumps too | Missed, OK | scikit-learn reached |")
    for key, rows in sorted(hits.items()):
        print(f"| {key} | {len(rows)} | " + " | ".join(map(str, np.sum(rows, 0))) + " |")


def planted(cases, rng):
    lost = collections.defaultdict(list)
    for k, d, n, _ in itertools.product((2, 3), (2, 4, 8), (150, 600, 3000, 20_000), range(cases)):
        small = rng.integers(2 * d + 4, 2 * d + 20)
        counts = np.append(small, rng.multinomial(n - small, rng.dirichlet(np.full(k - 1, 8))))
        widths = np.append(np.exp(-rng.uniform(0, np.log(30))), np.ones(k - 1))
        gap = np.exp(rng.uniform(np.log(3), np.log(12))) * (1 + widths[0])
        truth = model(counts / n, d, gap, rng, widths, rng.choice([1, 30]))
        x = draw(truth, counts, rng)
        fit = jm.fit(FULL, x, k)
        gain = fit.loglik - loglik(truth, x)
        if missed := not (fit.converged and gain > -0.01):
            print(f"lost: k = {k}, d = {d}, n = {n}: {gain:+.2f}, {fit.status.name}", flush=True)
        for key in (f"n = {n}", "all"):
            lost[key].append((missed, missed and fit.stderr_valid))
    print("| Cases | Count | Lost | Lost with status OK |")
    for key, rows in sorted(lost.items()):
        print(f"| {key} | {len(rows)} | " + " | ".join(map(str, np.sum(rows, 0))) + " |")


def coverage(cases, rng):
    print("| Covariance | k | Columns | n | Missing | OK | weight | mean | covariance |")
    designs = [("full", 2, 2, 300), ("full", 3, 4, 900), ("tied", 3, 3, 300), ("diag", 2, 3, 300)]
    for (kind, k, d, n), missing in itertools.product(designs, (0.0, 0.15)):
        truth = model(np.arange(2, k + 2) / np.arange(2, k + 2).sum(), d, 0, rng)
        truth["mean"] = np.outer(np.arange(k), np.full(d, 4.0))
        if kind != "full":
            own = truth["covariance"]
            truth["covariance"] = own[[0] * k] if kind == "tied" else own * np.eye(d)
        sets = np.array(
            [draw(truth, rng.multinomial(n, truth["weight"]), rng) for _ in range(30 * cases)]
        )
        sets[rng.random(sets.shape) < missing] = np.nan
        fits = jm.fit_many(jm.MultivariateNormal(kind), jm.Sample.vectors(sets, incomplete=True), k)
        limits, cells = fits.confint(), []
        for key, value in truth.items():
            inside = (limits[key][..., 0] <= value) & (value <= limits[key][..., 1])
            cells.append(f"{100 * inside[:, fits.stderr[key][0] != 0].mean():.1f}")
        design = f"{kind} | {k} | {d} | {n} | {missing:.0%} | {fits.stderr_valid.mean():.0%}"
        print(f"| {design} | {' | '.join(cells)} |", flush=True)
    for kind in ("full", "tied", "diag", "spherical"):
        noise = (rng.normal(size=(5 * cases, n, d)) for d in (2, 5) for n in (60, 400))
        are_ok = [jm.fit_many(jm.MultivariateNormal(kind), x, 2).stderr_valid for x in noise]
        print(f"OK, one normal fitted as two, {kind}: {np.mean(are_ok):.1%}")


def wrong(cases, rng):
    from sklearn.mixture import GaussianMixture

    hits = collections.defaultdict(list)
    kinds = "full", "tied", "diag", "spherical"
    for kind, k, more, _ in itertools.product(kinds, (2, 3, 4), (1, 2, 4), range(cases)):
        weight, widths = rng.dirichlet(np.full(k + more, 4)), rng.uniform(0.5, 1.3, k + more)
        d, gap, slant = rng.choice([2, 4, 6]), rng.uniform(3, 9), rng.choice([1, 5])
        truth = model(weight, d, gap, rng, widths, slant)
        x = draw(truth, rng.multinomial(rng.choice([300, 600]), weight), rng)
        peer = GaussianMixture(k, covariance_type=kind, tol=1e-8, max_iter=500, random_state=0)
        theirs = len(x) * peer.fit(x).lower_bound_
        family = jm.MultivariateNormal(kind)
        ours, long = jm.fit(family, x, k), jm.fit(family, x, k, n_init=3 * LONG_SEARCH, seed=1)
        least = max(theirs, ours.loglik, long.loglik) - 0.01
        if ours.loglik < least:
            print(f"missed: {kind}, k = {k}: {ours.loglik - least:+.2f}, {ours.status.name}")
        for key in (kind, "all"):
            hits[key].append((ours.loglik > least, theirs > least))
    print("| Covariance | Count | Reached | scikit-learn reached |")
    for key, rows in sorted(hits.items()):
        print(f"| {key} | {len(rows)} | " + " | ".join(map(str, np.sum(rows, 0))) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10, help="scales the number of data sets")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("parts", nargs="*")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for number, part in enumerate((hard, planted, coverage, wrong)):
        if part.__name__ in args.parts or not args.parts:
            part(args.cases, np.random.default_rng([args.seed, number]))


if __name__ == "__main__":
    main()
