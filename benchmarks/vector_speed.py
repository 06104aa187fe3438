"""Multivariate normal mixtures against scikit-learn and mclust, as ratios from one run.

jaxmix's times are warm, and include its input checks and standard errors. The peers compute no
errors, and climb from their default start to a tolerance of 1e-8.

Usage: python benchmarks/vector_speed.py [WORKLOAD ...]
"""

import shutil
import subprocess
import sys
import tempfile
import warnings

import numpy as np
from timing import new_process, once, report, timed

import jaxmix as jm

FULL = jm.MultivariateNormal()
MCLUST = """
suppressMessages(library(mclust))
args <- commandArgs(TRUE)
shape <- as.integer(args[3:5])
all <- array(readBin(args[1], "double", prod(shape)), shape)
set.seed(1)
seconds <- system.time(loglik <- apply(all, 3, function(columns) {
  tight <- emControl(tol = 1e-8)
  fit <- Mclust(t(columns), as.integer(args[2]), "VVV", control = tight, verbose = FALSE)
  if (is.null(fit)) NaN else fit$loglik
}))[["elapsed"]]
cat(seconds, format(loglik, digits = 15))
"""
MEMORY = """
import re, sys
sys.path.append({!r})
from vector_speed import FULL, clouds, jm
jm.fit(FULL, clouds(1, 10**6, 10, 8)[0], 8)
print(int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20)
"""


def clouds(count, n, d, k, gap=4.0):
    """Data sets whose closest two centres are `gap` apart, with slanted covariances near I."""
    rng, sets = np.random.default_rng(0), np.empty((count, n, d))
    for x in sets:
        mean = rng.normal(size=(k, d))
        mean *= gap / np.sort(np.linalg.norm(mean - mean[:, None], axis=-1), None)[k]
        roots = np.eye(d) + rng.normal(0, 0.4 / np.sqrt(d), (k, d, d))
        source = rng.choice(k, n, p=rng.dirichlet(np.full(k, 10)))
        for j in range(k):
            x[source == j] = mean[j] + rng.normal(size=(np.sum(source == j), d)) @ roots[j]
    return sets


def scikit_learn(sets, k):
    from sklearn.mixture import GaussianMixture

    model = GaussianMixture(k, tol=1e-8, max_iter=10_000, random_state=0)
    loglik, seconds = once(lambda: [len(x) * model.fit(x).lower_bound_ for x in sets])
    return seconds / len(sets), np.array(loglik)


def mclust(sets, k):
    with tempfile.NamedTemporaryFile() as file:
        sets.tofile(file.name)
        command = ["Rscript", "-e", MCLUST, file.name, *map(str, (k, *sets.shape[::-1]))]
        run = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not run or run.returncode:
        return None
    seconds, *loglik = np.array(run.stdout.split(), float)
    return seconds / len(sets), np.array(loglik)


def compare(name, sets, k, target, sampled):
    """jaxmix on all the sets, by default and from one start, against the peers on the first few."""
    peers = {peer.__name__: peer(sets[:sampled], k) for peer in (scikit_learn, mclust)}
    fit = jm.fit_many if len(sets) > 1 else lambda f, x, *a, **o: jm.fit(f, x[0], *a, **o)
    for starts in (None, 1):
        fits, seconds = timed(lambda starts=starts: fit(FULL, sets, k, n_init=starts), 2)
        for peer, (theirs, loglik) in ((peer, found) for peer, found in peers.items() if found):
            gap, ours = np.atleast_1d(fits.loglik)[:sampled] - loglik, seconds / len(sets)
            detail = (
                f"{ours * 1e3:.2f} vs {theirs * 1e3:.1f} ms a fit; {np.mean(fits.n_starts):.1f} "
                f"starts; higher on {np.mean(gap > 0.01):.1%}, lower on {np.mean(gap < -0.01):.1%}"
            )
            goal = target if (starts, peer) == (None, "scikit_learn") else None
            report(f"{name}, n_init={starts}: x {peer}", theirs / ours, goal, detail)


def batch():
    compare("1000 x 300 x 2, k = 3", clouds(1000, 300, 2, 3), 3, 20, 200)


def long():
    compare("10^5 x 10, k = 8", clouds(1, 10**5, 10, 8), 8, 3, 1)


def growth():
    [x] = clouds(1, 10**6, 10, 8)
    tenth, whole = (timed(lambda n=n: jm.fit(FULL, x[:n], 8), 1)[1] for n in (10**5, 10**6))
    report(
        "10^5 to 10^6 rows: time", whole / tenth, 12, f"{tenth:.2f} to {whole:.2f} s", at_most=True
    )
    used = float(new_process(MEMORY.format(sys.path[0])).stdout)
    report("10^6 rows: GiB of the whole process", used, 2, "data included", at_most=True)


def wide():
    sets = clouds(1, 10**4, 100, 3, gap=8.0)
    (fit, ours), (theirs, [loglik]) = once(lambda: jm.fit(FULL, sets[0], 3)), scikit_learn(sets, 3)
    detail = f"{ours:.1f} vs {theirs:.1f} s; loglik {fit.loglik - loglik:+.3f}; {fit.status.name}"
    report("10^4 x 100, k = 3: x scikit_learn", theirs / ours, None, detail)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for workload in (batch, long, growth, wide):
        if workload.__name__ in sys.argv[1:] or not sys.argv[1:]:
            workload()
