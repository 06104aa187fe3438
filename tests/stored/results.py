"""Results of every kind, and the script that stores them in the installed version's format.

Usage: python tests/stored/results.py FOLDER. Never rewrite a file that has been released.
"""

import contextlib
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import jaxmix as jm


def fits():
    rng = np.random.default_rng(0)
    x = rng.normal(np.arange(80) % 2 * 5)
    life = rng.weibull(2, 80) * np.resize([1, 6], 80)
    labels = np.where((np.arange(80) < 10) & (life < 7), np.resize(["early", "late"], 80), None)
    lives = jm.Sample.censored(np.minimum(life, 7), life < 7, labels=labels)
    counts, bins = rng.poisson(np.resize([2, 14], 80)), jm.datasets.cohen_example()
    classes = np.append(np.arange(60) % 2, np.full(20, -1))
    features = np.c_[
        (x / 3 + rng.normal(size=80)).astype(object), rng.choice(["north", "south"], 80)
    ]
    return {
        "normals": jm.fit(jm.Normal(), x, 2, fixed={"mean": [0, None]}),
        "lives": jm.fit(jm.Weibull(), lives, 2, shared="shape"),
        "counts": jm.fit(jm.ZeroTruncated(jm.NegativeBinomial(size=9)), counts[counts > 0], 2),
        "ragged": jm.fit_many(jm.Normal(), [x, list(x[:50]), [1.0, np.nan], jm.Sample(x[20:])], 2),
        "split": jm.mpsd.split(jm.Poisson(), counts),
        "radios": jm.lifetest.mendenhall_hader(jm.datasets.arc1_radios()),
        "rider": jm.lifetest.rider_moments(rng.exponential(np.resize([1, 10], 600))),
        "anderson": jm.anderson.fit(features, classes, categorical=[1], penalty=0.1),
        "anderson-moments": jm.anderson.moments(x, classes),
        "cohen": jm.cohen.moments(bins),
        "cohen-conditional": jm.cohen.conditional_ml(bins),
    }


def later_fits():
    """The kinds that format 1 never held."""
    rng = np.random.default_rng(1)
    x, site, is_high = (
        rng.normal(size=80),
        np.resize(["north", "south", "east"], 80),
        np.arange(80) % 2,
    )
    y = x + rng.normal(is_high * 8)
    data, columns = jm.Sample(y, covariates={"x": x, "site": site}), {"a": y, "b": x.copy()}
    lines = jm.fit(jm.Normal(), data, 2, predictors={"mean": "center(x) + site"}, shared="sd")
    columns["b"][:5] = np.nan
    return {
        "lines": lines,
        "row": lines.at({"x": 1.0, "site": "south"}),
        "mixed": jm.fit([jm.Normal(), jm.Uniform(-5, 15)], y, 2),
        "vectors": jm.fit(jm.MultivariateNormal(), jm.Sample.vectors(columns, incomplete=True), 2),
        "custom": jm.maximize(lambda p, x: -((x - p["mean"]) ** 2), {"mean": 0.0}, x),
    }


def answers(fit):
    """What a stored fit must still give."""
    single = fit[1] if np.ndim(fit.status) else fit
    found = {"params": fit.params, "cov": fit.cov}
    # A method of moments has no profile, and a stored `maximize` lacks its function.
    with contextlib.suppress(ValueError):
        found["bootstrap"] = single.bootstrap(5).params
        found["profile"] = single.confint(method="profile")
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", jm.FitWarning)
    folder, made = Path(sys.argv[1]), fits() | (later_fits() if hasattr(jm, "load") else {})
    folder.mkdir()
    normals = made["normals"]
    others = [normals.bootstrap(20), jm.select(jm.Poisson(), [0, 1, 1, 2, 9, 11, 12], 2)]
    others += [normals.band("cdf", 1.0), normals.goodness_of_fit()]
    stored = {name: (fit, answers(pickle.loads(pickle.dumps(fit)))) for name, fit in made.items()}
    (folder / "all.pickle").write_bytes(pickle.dumps((stored, others), protocol=4))
    for name, fit in made.items() if hasattr(jm, "load") else ():
        fit.save(folder / f"{name}.jaxmix")
