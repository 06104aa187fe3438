"""Mixtures of Poisson regressions against flexmix, as ratios from one run.

Both sides compute standard errors, which flexmix does in `refit`. jaxmix's times are warm, and
include its input checks and its default search; flexmix makes its default call, from one start.

Usage: python benchmarks/regression_speed.py [WORKLOAD ...]
"""

import shutil
import subprocess
import sys
import tempfile
import warnings

import numpy as np
from timing import new_process, poisson_regressions, report, timed

import jaxmix as jm

FLEXMIX = """
suppressMessages(library(flexmix))
args <- commandArgs(TRUE)
shape <- as.integer(args[2:4])
all <- array(readBin(args[1], "double", prod(shape)), shape)
set.seed(1)
seconds <- c(0, 0)
loglik <- apply(all, 3, function(columns) {
  rows <- data.frame(columns)
  seconds[1] <<- seconds[1] + system.time(
    fit <- flexmix(X1 ~ ., rows, k = 2, model = FLXMRglm(family = "poisson")), FALSE)[["elapsed"]]
  seconds[2] <<- seconds[2] + system.time(try(refit(fit), silent = TRUE), FALSE)[["elapsed"]]
  logLik(fit)
})
cat(seconds, format(loglik, digits = 15))
"""

MEMORY = """
import re, sys
sys.path.append({!r})
from regression_speed import fit, poisson_regressions
def gib(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20
fit(*(a[0] for a in poisson_regressions(1, 10**6, 10)))
print(gib("VmHWM"))
"""


def fit(y, x):
    columns = {f"x{i}": x[..., i, :] for i in range(x.shape[-2])}
    method = jm.fit if y.ndim == 1 else jm.fit_many
    data = jm.Sample(y, covariates=columns)
    return method(jm.Poisson(), data, 2, predictors={"rate": list(columns)})


def compare(name, fits, ours, y, x):
    """Report `ours`, the seconds for each data set, against flexmix on the sets (y, x)."""
    table = np.concatenate([y[:, None], x], 1)
    with tempfile.NamedTemporaryFile() as file:
        table.tofile(file.name)
        command = ["Rscript", "-e", FLEXMIX, file.name, *map(str, table.shape[::-1])]
        run = shutil.which("Rscript") and subprocess.run(command, capture_output=True, text=True)
    if not run or run.returncode:
        print(f"{name}: {ours:.4f} s a fit; R with Debian's r-cran-flexmix was not found")
        return
    fitting, errors, *loglik = np.array(run.stdout.split(), float)
    gap, theirs = np.atleast_1d(fits.loglik)[: len(y)] - loglik, (fitting + errors) / len(y)
    detail = (
        f"{ours * 1e3:.1f} vs {theirs * 1e3:.0f} ms a fit, {errors / (fitting + errors):.0%} of "
        f"it for errors (the peer ran {len(y)}); {np.mean(fits.n_starts):.1f} starts; loglik "
        f"{gap.min():+.4f} to {gap.max():+.4f}"
    )
    report(f"{name}: x flexmix", theirs / ours, 50, detail)


def batch():
    y, x = poisson_regressions(1000, 500, 3)
    fits, ours = timed(lambda: fit(y, x), 2)
    compare("1000 x 500 Poisson regressions", fits, ours / 1000, y[:100], x[:100])


def million():
    y, x = poisson_regressions(1, 10**6, 10)
    fits, ours = timed(lambda: fit(y[0], x[0]), 2)
    tenth = timed(lambda: fit(y[0, : 10**5], x[0, :, : 10**5]), 2)[1]
    report(
        "10^5 to 10^6 rows: time", ours / tenth, 12, f"{tenth:.2f} to {ours:.2f} s", at_most=True
    )
    used = float(new_process(MEMORY.format(sys.path[0])).stdout)
    report("10^6 rows: GiB of the whole process", used, 2, "data included", at_most=True)
    compare("10^6 rows, 10 covariates", fits, ours, y, x)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for workload in (batch, million):
        if workload.__name__ in sys.argv[1:] or not sys.argv[1:]:
            workload()
