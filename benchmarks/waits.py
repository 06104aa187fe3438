"""The waits that a person meets, each in a new process with no compilation cache.

The yardstick is the release that compiled a whole search for each call, taken from git.

Usage: python benchmarks/waits.py [WORKLOAD ...]
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import new_process, once, report, timed

HERE = Path(__file__).parent
RELEASE = "58d272b"
START = "import numpy as np, jaxmix as jm\nrng = np.random.default_rng(0)\n"

ANALYSES = {
    "a tour of the library": """
x = np.append(rng.normal(0, 1, 110), rng.normal(5, 1.5, 140))
life = rng.weibull(2, 200) * np.repeat([1, 5], 100)
lives = jm.Sample.censored(np.minimum(life, 6), life < 6)
counts = rng.poisson(rng.choice([2, 12], 300) * rng.gamma(5, 0.2, 300))
fit = jm.fit(jm.Normal(), x, 2)
jm.fit(jm.Normal(), x, 2, shared="sd"), jm.fit(jm.Normal(), x[::3], 2), jm.select(jm.Normal(), x)
fit.confint(method="profile"), fit.confint(method="bootstrap")
jm.fit(jm.Weibull(), lives, 2).band("quantile", 0.1), jm.fit(jm.LogNormal(), lives, 2)
jm.fit(jm.NegativeBinomial(), counts, 2), jm.mpsd.split(jm.Poisson(), counts)
jm.lifetest.mendenhall_hader(jm.datasets.arc1_radios())
jm.anderson.fit(*jm.datasets.anderson_example())
jm.cohen.conditional_ml(jm.datasets.cohen_example())
""",
    "a study of counts": """
counts = rng.poisson(rng.choice([0, 3, 14], 600, p=[0.2, 0.5, 0.3]))
best = jm.select(jm.Poisson(), counts, 4).best
inflated = jm.fit(jm.Poisson(), counts, 2, zero_inflated=True)
inflated.confint(), inflated.confint(method="profile"), inflated.bootstrap(500, parametric=True)
best.goodness_of_fit(), best.predict_proba([0, 5, 9]), inflated.band("pdf", np.arange(20))
jm.lr_test(jm.Poisson(), counts, 3, n_boot=99)
""",
}

LOOP = """
import sys, time
sys.path.append({here!r})
from timing import normal_batch
data, family = normal_batch(1000), jm.Normal()
started = time.perf_counter()
fits = [jm.fit(family, x, 2) for x in data]
print(time.perf_counter() - started)
"""

INTERRUPTED = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
try:
    {}
except KeyboardInterrupt:
    print("stopped", flush=True)
"""

LONG_WORK = {
    "one search": "jm.fit(jm.Normal(), rng.normal(size=2000), 6, n_init=400)",
    "one compiled search": "jm.fit(jm.Gamma(), rng.gamma(3, size=2000), 4, n_init=10**5)",
    "a batch": "jm.fit_many(jm.Normal(), rng.normal(size=(4000, 500)), 4)",
    "a bootstrap": "jm.cohen.conditional_ml(jm.datasets.cohen_example()).bootstrap(10**6)",
}


def both(measure):
    """A measurement of this checkout, and of the release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", HERE.parent, "archive", RELEASE, "jaxmix"]
        tar = subprocess.run(archive, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=tar, check=True)
        new_process("import jaxmix as jm; jm.fit", cwd=folder)  # writes its bytecode
        return measure(HERE.parent), measure(folder)


def analyses():
    for name, code in ANALYSES.items():
        ours, theirs = both(
            lambda at, code=code: once(lambda: new_process(START + code, cwd=at))[1]
        )
        report(f"{name}: x the release", theirs / ours, 4, f"{ours:.1f} vs {theirs:.1f} s")


def cold():
    data = "import numpy as np; x = np.random.default_rng(0).normal(np.arange(500) % 2 * 4); "
    ours, theirs = (
        timed(lambda code=code: new_process(data + code))[1]
        for code in (
            "import jaxmix as jm; jm.fit(jm.Normal(), x, 2)",
            "from sklearn.mixture import GaussianMixture as G; G(2).fit(x[:, None])",
        )
    )
    detail = f"{ours:.2f} vs {theirs:.2f} s"
    report("import and first fit: time / scikit-learn", ours / theirs, 1.5, detail, at_most=True)


def loop():
    code = START + LOOP.format(here=str(HERE))
    ours, theirs = both(lambda at: float(new_process(code, cwd=at).stdout))
    detail = f"{ours:.1f} vs {theirs:.1f} s"
    report("1000 single fits: time / the release", ours / theirs, 1.5, detail, at_most=True)


def interrupts():
    for name, work in LONG_WORK.items():
        code, waits = START + INTERRUPTED.format(work), []
        for delay in (4, 9):  # while it may be compiling, and after that
            with subprocess.Popen(
                [sys.executable, "-W", "ignore", "-c", code], stdout=-1
            ) as process:
                time.sleep(delay)
                process.send_signal(signal.SIGINT)
                line, seconds = once(process.stdout.readline)
                waits += [seconds] if line else []
        report(f"Ctrl-C in {name}: seconds", max(waits), 2, "", at_most=True)


if __name__ == "__main__":
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    for workload in (analyses, cold, loop, interrupts):
        if workload.__name__ in sys.argv[1:] or not sys.argv[1:]:
            workload()
