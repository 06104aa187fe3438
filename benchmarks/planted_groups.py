"""How often the default fit loses a small group, judged by the model that made the data.

A maximum cannot lie below the truth, so this oracle shares no rule with the search; its
log-likelihood comes from SciPy. Each case plants one or two groups of 6 to 25 rows, 3 to 15
summed standard deviations from their neighbours and up to 60 times narrower. A fit is lost if it
does not converge or ends more than 0.01 below the truth. In a regression, each component is then
tilted by its own slopes in one or two covariates, so that the lines may cross.

Usage: python benchmarks/planted_groups.py [--cases 40] [--seed 0] [--no-peers] [FAMILY ...]
"""

import argparse
import collections
import subprocess
import tempfile
import warnings

import numpy as np
from scipy import optimize, special, stats

import jaxmix as jm

FAMILIES = ("normal", "rounded", "lognormal", "weibull", "gamma")
REGRESSIONS = {"normal lines": "mean", "weibull lines": "scale"}  # and what has the slopes
SIZES = (40, 100, 400, 2000, 10_000, 100_000)
MCLUST = """
suppressMessages(library(mclust))
for (line in readLines(commandArgs(TRUE)[1])) {
  v <- as.numeric(strsplit(line, " ")[[1]])
  fit <- try(Mclust(v[-1], G = v[1], modelNames = "V", verbose = FALSE), silent = TRUE)
  cat(if (is.list(fit)) format(fit$loglik, digits = 15) else "nan", "")
}
"""


def law(name, mean, sd):
    """SciPy's distribution with this mean and standard deviation."""
    ratio = 1 + (sd / mean) ** 2
    if name == "lognormal":
        return stats.lognorm(np.sqrt(np.log(ratio)), scale=mean / np.sqrt(ratio))
    if name == "gamma":
        return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    if name == "weibull":
        step = optimize.brentq(
            lambda s: special.gammaln(1 + 2 * s) - 2 * special.gammaln(1 + s) - np.log(ratio), 0, 5
        )
        return stats.weibull_min(1 / step, scale=mean / special.gamma(1 + step))
    return stats.norm(mean, sd)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_case(name, k, n, rng):
    """The sample, and its log-likelihood under the model that made it."""
    name, _, has_slopes = name.partition(" ")
    n_planted = 2 if k == 3 and rng.random() < 0.3 else 1
    planted = rng.permutation(k) < n_planted
    counts = np.where(planted, rng.integers(6, 1 + min(25, n // (k + 1)), k), 0)
    shares = ~planted * rng.uniform(1, 3, k)
    counts += np.round((n - counts.sum()) * shares / shares.sum()).astype(int)
    sd = np.where(planted, 1 / log_uniform(rng, 1, 60, k), 1.0)
    sd[~planted] *= log_uniform(rng, 1, 2, k - n_planted) if k - n_planted > 1 else 1
    gaps = log_uniform(rng, 3, 15, k - 1) * (sd[1:] + sd[:-1])
    mean = np.append(0, np.cumsum(gaps)) + sd[0] * log_uniform(rng, 1.2, 20)
    unit = log_uniform(rng, 0.01, 1000)
    laws = [law(name, unit * m, unit * s) for m, s in zip(mean, sd, strict=True)]
    x = np.concatenate([one.rvs(c, random_state=rng) for one, c in zip(laws, counts, strict=True)])
    if name == "rounded":
        step = unit * sd.min() * rng.uniform(0.2, 1.2)
        x = step * np.round(x / step)
    # Each row as each component would see it with no covariates, and the log of that map's slope.
    level, stretch, columns = np.tile(x, (k, 1)), np.zeros((k, 1)), {}
    if has_slopes:
        design = rng.normal(size=(rng.integers(1, 3), x.size))
        columns = {f"x{i}": column for i, column in enumerate(design)}
        shift = rng.normal(0, 2, (k, len(design))) @ design
        own = np.repeat(np.arange(k), counts), np.arange(x.size)
        if name == "normal":
            x = x + unit * shift[own]
            level = x - unit * shift
        else:
            stretch = -shift / mean.mean()
            x = x / np.exp(stretch[own])
            level = x * np.exp(stretch)
    with np.errstate(over="ignore"):
        terms = [one.logpdf(row) for one, row in zip(laws, level, strict=True)] + stretch
    truth = special.logsumexp(terms, axis=0, b=counts[:, None] / x.size).sum()
    order = rng.permutation(x.size)
    return jm.Sample(x[order], covariates={c: v[order] for c, v in columns.items()} or None), truth


def draw_cell(name, k, n, count, seed):
    rng = np.random.default_rng([seed, [*FAMILIES, *REGRESSIONS].index(name), k, n])
    data, truth = zip(*(draw_case(name, k, n, rng) for _ in range(count)), strict=True)
    return list(data), np.array(truth)


def family_of(name):
    families = {"lognormal": jm.LogNormal, "weibull": jm.Weibull, "gamma": jm.Gamma}
    return families.get(name.removesuffix(" lines"), jm.Normal)()


def fit_all(name, data, k):
    """Whether each default fit converged, its log-likelihood and its status."""
    if name not in REGRESSIONS:
        fits = jm.fit_many(family_of(name), data, k)
        return fits.converged, fits.loglik, fits.status
    predictors = [{REGRESSIONS[name]: list(one.covariates)} for one in data]
    fits = [
        jm.fit(family_of(name), d, k, predictors=p) for d, p in zip(data, predictors, strict=True)
    ]
    return map(np.array, zip(*((f.converged, f.loglik, f.status) for f in fits), strict=True))


def scikit_learn(data, k):
    """Log-likelihoods from its default call."""
    from sklearn.mixture import GaussianMixture

    columns = [one.lower[:, None] for one in data]
    return [x.size * GaussianMixture(k, random_state=0).fit(x).score(x) for x in columns]


def mclust(data, k):
    """Log-likelihoods from its default call with unequal variances; NaN where it gives no fit."""
    with tempfile.NamedTemporaryFile("w") as file:
        file.writelines(" ".join(map(repr, [k, *one.lower.tolist()])) + "\n" for one in data)
        file.flush()
        command = ["Rscript", "-e", MCLUST, file.name]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", type=int, default=40, help="for each family, k and n; half if tilted"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--no-peers", action="store_true", help="skip scikit-learn and mclust")
    parser.add_argument("families", nargs="*", default=[*FAMILIES, *REGRESSIONS])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    lost, silent = collections.defaultdict(list), collections.defaultdict(list)
    for name, k, n in ((f, k, n) for f in args.families for k in (2, 3) for n in SIZES):
        data, truth = draw_cell(name, k, n, args.cases // (1 + (name in REGRESSIONS)), args.seed)
        converged, loglik, statuses = fit_all(name, data, k)
        missed = ~(converged & (loglik > truth - 0.01))
        for i in np.flatnonzero(missed):
            gap, status = loglik[i] - truth[i], jm.Status(statuses[i]).name
            print(f"lost: {name}, k = {k}, n = {n}, case {i}: {gap:+.2f}, {status}", flush=True)
        kind = "regressions" if name in REGRESSIONS else "mixtures"
        for key in (name, f"{kind}, k = {k}", f"{kind}, n = {n}", kind):
            lost[key].extend(missed)
            silent[key].extend(missed & (statuses == jm.Status.OK))
        for peer in () if args.no_peers or name not in FAMILIES[:2] else (scikit_learn, mclust):
            # Both stop early by default, so they are allowed a whole unit.
            lost[f"{name}, {peer.__name__}"].extend(~(np.array(peer(data, k), float) > truth - 1))
    print("| Cases | Count | Lost | Lost with status OK |\n|---|---|---|---|")
    for key, misses in sorted(lost.items()):
        unflagged = f"{np.mean(silent[key]):.2%}" if key in silent else ""
        print(f"| {key} | {len(misses)} | {np.mean(misses):.2%} | {unflagged} |")


if __name__ == "__main__":
    main()
