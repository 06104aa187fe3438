"""Speed and memory against other libraries, as ratios from one run.

Times are warm, and include input checks and standard errors. The script runs unchanged on
whatever device JAX finds.

Usage: python benchmarks/speed.py [WORKLOAD ...]
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression
from sklearn.mixture import GaussianMixture
from timing import count_batch, new_process, normal_batch, once, report, timed, weibull_batch

import jaxmix as jm

MCLUST = """
suppressMessages(library(mclust))
args <- commandArgs(TRUE)
x <- matrix(readBin(args[1], "double", 1e6), nrow = 500)
control <- emControl(tol = 1e-8, itmax = 10000)
one <- function(v) meV(v, unmap(1 + (v > median(v))), control = control)$loglik
seconds <- system.time(loglik <- apply(x, 2, one))[["elapsed"]]
cat(seconds, format(loglik, digits = 15))
"""


def one_sample(n):
    rng = np.random.default_rng(0)
    return np.where(rng.random(n) < 0.35, rng.normal(size=n), rng.normal(3, 1.3, n))


def sklearn_fit(x, tol):
    model = GaussianMixture(2, covariance_type="diag", tol=tol, max_iter=10000, random_state=0)
    return model.fit(x[:, None])


def mclust(data):
    """Its log-likelihoods and time, or None where R or mclust is absent."""
    if shutil.which("Rscript"):
        with tempfile.NamedTemporaryFile() as file:
            data.tofile(file.name)
            run = subprocess.run(
                ["Rscript", "-e", MCLUST, file.name], capture_output=True, text=True
            )
        if run.returncode == 0:
            seconds, *loglik = map(float, run.stdout.replace("NA", "nan").split())
            return np.array(loglik), seconds
    print("mclust skipped: R with the package mclust (Debian's r-cran-mclust) was not found")
    return None


def batch():
    data = normal_batch()
    models, seconds = once(lambda: [sklearn_fit(x, 1e-8) for x in data])
    scores = np.array([500 * m.score(x[:, None]) for m, x in zip(models, data, strict=True)])
    peers = {"scikit-learn": (scores, seconds), "mclust": mclust(data)}
    times = []
    for label, n_init, targets in (("n_init=1", 1, (400, 55)), ("defaults", None, (150, 20))):
        fits, ours = timed(lambda n_init=n_init: jm.fit_many(jm.Normal(), data, 2, n_init=n_init))
        times.append(ours)
        for (peer, result), target in zip(peers.items(), targets, strict=True):
            if result is not None:
                gap = fits.loglik - result[0]
                detail = (
                    f"{ours * 500:.0f} vs {result[1] * 500:.0f} us a fit; loglik within 0.01 or "
                    f"above on {np.mean(gap > -0.01):.2%}, above on {np.mean(gap > 0.01):.2%}"
                )
                report(f"2000 x 500 normal, {label}: x {peer}", result[1] / ours, target, detail)
    with jax.enable_x64(True):
        points = jnp.asarray(data)
        passes = jax.jit(lambda x: jax.lax.fori_loop(0, 6, lambda _, y: jnp.log1p(jnp.exp(-y)), x))
        floor = timed(lambda: passes(points).block_until_ready())[1]
    print(
        f"floor, an exp and a log1p a point for six passes: {floor * 500:.0f} us a fit; "
        f"n_init=1 takes {times[0] / floor:.1f} times that"
    )


def million():
    x = one_sample(10**6)
    fit, ours = timed(lambda: jm.fit(jm.Normal(), x, 2))
    model, theirs = once(lambda: sklearn_fit(x, 1e-9))
    gap = fit.loglik - x.size * model.score(x[:, None])
    detail = f"{ours:.3f} vs {theirs:.1f} s; loglik {gap:+.4f}"
    report("10^6 points: x scikit-learn", theirs / ours, 80, detail)


def life_tests():
    import surpyval

    rng = np.random.default_rng(0)
    life = rng.exponential(np.where(rng.random((2000, 400)) < 0.4, 50, 500))
    hours, failed = np.minimum(life, 900), life < 900
    fits, ours = timed(lambda: jm.fit_many(jm.Exponential(), jm.Sample.censored(hours, failed), 2))

    def peer(i):
        model = surpyval.MixtureModel(dist=surpyval.Exponential, m=2)
        model.fit(x=hours[i], c=1 - failed[i])
        return {"weight": model.w / model.w.sum(), "mean": 1 / np.ravel(model.params)}

    samples = map(jm.Sample.censored, hours, failed)
    compare_first("2000 life tests: x surpyval", fits, ours, peer, 100, samples, 300)


def compare_first(name, fits, ours, peer, count, samples, target=None):
    """Report a batch against a peer that fits its first `count` data sets."""
    peer(0)
    found, theirs = once(lambda: [peer(i) for i in range(count)])
    gap = fits.loglik[:count] - list(map(jm.loglik, [fits.family] * count, found, samples))
    each, theirs = ours / len(fits), theirs / count
    detail = (
        f"{each * 1e6:.0f} vs {theirs * 1e6:.0f} us a fit (the peer ran {count}); "
        f"{fits.n_starts.mean():.1f} starts; loglik {gap.min():+.4f} to {gap.max():+.4f}"
    )
    report(name, theirs / each, target, detail)


def weibulls():
    import surpyval

    hours, failed = weibull_batch()
    fits, ours = timed(lambda: jm.fit_many(jm.Weibull(), jm.Sample.censored(hours, failed), 2), 3)

    def peer(i):
        model = surpyval.MixtureModel(dist=surpyval.Weibull, m=2)
        model.fit(x=hours[i], c=1 - failed[i])
        scale, shape = np.transpose(model.params)
        return {"weight": model.w / model.w.sum(), "scale": scale, "shape": shape}

    samples = map(jm.Sample.censored, hours, failed)
    compare_first("1000 x 300 censored Weibulls: x surpyval", fits, ours, peer, 20, samples)


def negative_binomials():
    data = count_batch()
    fits, ours = timed(lambda: jm.fit_many(jm.NegativeBinomial(), data, 2), 3)

    def params(u):
        return {"weight": special.softmax([u[0], 0]), "mean": np.exp(u[1:3]), "size": np.exp(u[3:])}

    def peer(i):
        """One ascent by SciPy on the frequency table, from the quartiles, with no errors."""
        values, counts = np.unique(data[i], return_counts=True)

        def loss(u):
            weight, mean, size = params(u).values()
            return -counts @ np.log(
                stats.nbinom.pmf(np.c_[values], size, size / (size + mean)) @ weight
            )

        start = [0, *np.log(np.quantile(data[i], [0.25, 0.75]) + 0.5), 1, 1]
        return params(optimize.minimize(loss, start).x)

    compare_first("1000 x 500 negative binomials: x SciPy", fits, ours, peer, 50, data)


def counts():
    rng = np.random.default_rng(0)
    x = rng.poisson(np.where(rng.random(10**7) < 0.4, 2, 15))
    floor = timed(lambda: np.bincount(x))[1]
    for name, method in (("split", jm.mpsd.split), ("Poisson mixture", jm.fit)):
        fit, ours = timed(lambda method=method: method(jm.Poisson(), x, 2))
        detail = f"{ours * 1e3:.0f} vs {floor * 1e3:.0f} ms; loglik {fit.loglik:.2f}"
        report(f"10^7 counts, {name}: time / bincount", ours / floor, 10, detail, at_most=True)


def anderson():
    rng = np.random.default_rng(0)
    n = 10**5
    truth = (rng.random(n) < np.repeat([0.5, 0.3], n // 2)).astype(int)
    x = rng.normal(size=(n, 20)) + 0.4 * truth[:, None]
    labels = np.where(np.arange(n) < n // 2, truth, -1)
    fit, ours = timed(lambda: jm.anderson.fit(x, labels))
    theirs = timed(lambda: LogisticRegression().fit(x, truth))[1]
    detail = f"{ours * 1e3:.0f} vs {theirs * 1e3:.0f} ms; loglik {fit.loglik:.2f}"
    report("Anderson, 10^5 x 20: time / LogisticRegression", ours / theirs, 5, detail, at_most=True)


def scaling():
    for name, method, make, size in (
        ("10^6 to 10^7 points", jm.fit, one_sample, 10**6),
        ("10^4 to 10^5 data sets", jm.fit_many, normal_batch, 10**4),
    ):
        times = []
        for data in map(make, (size, 10 * size)):
            times.append(timed(lambda data=data, method=method: method(jm.Normal(), data, 2), 2)[1])
        detail = f"{times[0]:.2f} to {times[1]:.2f} s"
        report(f"{name}: time", times[1] / times[0], 12, detail, at_most=True)
        with tempfile.NamedTemporaryFile(suffix=".npy") as file:
            np.save(file.name, data)
            used = float(new_process(MEMORY.format(file.name, method.__name__)).stdout)
        report(f"{name}: working GiB at the larger", used, 1, "compiler included", at_most=True)


MEMORY = """
import re, numpy as np, jaxmix as jm
def gib(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20
data, family = np.load({!r}), jm.Normal()
before = gib("VmRSS")
jm.{}(family, data, 2)
print(gib("VmHWM") - before)
"""

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__}, {jax.devices()[0]}, {os.cpu_count()} x {platform.machine()}")
    for workload in (
        batch,
        million,
        life_tests,
        weibulls,
        negative_binomials,
        counts,
        anderson,
        scaling,
    ):
        if workload.__name__ in sys.argv[1:] or not sys.argv[1:]:
            workload()
