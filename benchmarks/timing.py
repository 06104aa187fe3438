"""What the benchmarks of speed share."""

import subprocess
import sys
import time

import numpy as np


def timed(work, repeats=5):
    """The result, and the least time of several warm runs."""
    result = work()
    return result, min(once(work)[1] for _ in range(repeats))


def once(work):
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def report(name, ratio, target, detail, *, at_most=False):
    """One line: a ratio, with its target if it has one."""
    goal = verdict = ""
    if target is not None:
        goal = f"{'<=' if at_most else '>='} {target:g}"
        verdict = "met" if (ratio <= target if at_most else ratio >= target) else "MISSED"
    print(f"{name:52} {ratio:8.2f} {goal:>7} {verdict:6} {detail}", flush=True)


def new_process(code, **options):
    command = [sys.executable, "-W", "ignore", "-c", code]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options)


def normal_batch(count=2000, n=500):
    rng = np.random.default_rng(0)
    weight, gap, sd = (rng.uniform(*r, (count, 1)) for r in ((0.25, 0.75), (2.5, 5), (0.7, 1.4)))
    z = rng.normal(size=(count, n))
    return np.where(rng.random((count, n)) < weight, z, gap + sd * z)


def weibull_batch(count=1000, n=300):
    """Times and failure flags: early failures and wear-out, with a test that ends too soon."""
    rng = np.random.default_rng(0)
    early = rng.random((count, n)) < 0.35
    life = np.where(early, 100, 1000) * rng.weibull(np.where(early, 1.2, 3.5))
    return np.minimum(life, 1100), life < 1100


def count_batch(count=1000, n=500):
    """Two negative binomials, with means of 2 and 25."""
    rng = np.random.default_rng(0)
    mean = np.where(rng.random((count, n)) < 0.5, 2, 25)
    return rng.poisson(mean * rng.gamma(4, 1 / 4, (count, n)))


def poisson_regressions(count, n, size):
    """Counts (sets, rows) and covariates (sets, columns, rows), with two lines in each set."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, size, n))
    slopes = rng.normal(0, 0.6 / np.sqrt(size), (count, 2, size))
    links = slopes @ x + np.array([[0.7], [2.2]])
    is_first = rng.random((count, n)) < rng.uniform(0.3, 0.7, (count, 1))
    return rng.poisson(np.exp(np.where(is_first, links[:, 0], links[:, 1]))), x
