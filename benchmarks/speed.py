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
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.mixture import GaussianMixture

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


def timed(work, repeats=5):
    """The result, and the least time of several warm runs."""
    result, times = work(), []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return result, min(times)


def once(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def report(name, ratio, target, detail, *, at_most=False):
    met = ratio <= target if at_most else ratio >= target
    goal = f"{'<=' if at_most else '>='} {target:g}"
    print(f"{name:52} {ratio:8.2f} {goal:>7} {'met' if met else 'MISSED':6} {detail}", flush=True)


def normal_batch(count=2000, n=500):
    rng = np.random.default_rng(0)
    weight, gap, sd = (rng.uniform(*r, (count, 1)) for r in ((0.25, 0.75), (2.5, 5), (0.7, 1.4)))
    z = rng.normal(size=(count, n))
    return np.where(rng.random((count, n)) < weight, z, gap + sd * z)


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
    for label, n_init, targets in (("n_init=1", 1, (250, 35)), ("defaults", None, (50, 7))):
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

    peer(0)
    found, theirs = once(lambda: [peer(i) for i in range(100)])
    samples = map(jm.Sample.censored, hours, failed)
    gap = fits.loglik[:100] - list(map(jm.loglik, [jm.Exponential()] * 100, found, samples))
    detail = (
        f"{ours * 500:.0f} vs {theirs * 1e4:.0f} us a fit (the peer ran 100); "
        f"loglik {gap.min():+.4f} to {gap.max():+.4f}"
    )
    report("2000 life tests: x surpyval", theirs / 100 / (ours / 2000), 300, detail)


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


def new_process(code):
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)


def cold():
    data = "import numpy as np; x = np.random.default_rng(0).normal(np.arange(500) % 2 * 4); "
    ours, theirs = (
        timed(lambda code=code: new_process(data + code), 3)[1]
        for code in (
            "import jaxmix as jm; jm.fit(jm.Normal(), x, 2)",
            "from sklearn.mixture import GaussianMixture as G; G(2).fit(x[:, None])",
        )
    )
    detail = f"{ours:.2f} vs {theirs:.2f} s"
    report("import and first fit: time / scikit-learn", ours / theirs, 3.5, detail, at_most=True)


def compilations():
    events = []
    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    for n in np.linspace(100, 1000, 50).astype(int):
        jm.fit(jm.Normal(), one_sample(n), 2)
    count = sum(name.endswith("backend_compile_duration") for name in events)
    report("50 lengths from 100 to 1000: compilations", count, 5, "", at_most=True)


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
    for workload in (batch, million, life_tests, counts, anderson, cold, compilations, scaling):
        if workload.__name__ in sys.argv[1:] or not sys.argv[1:]:
            workload()
