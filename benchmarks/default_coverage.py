"""How often fits are OK, and how often their default 95% intervals cover the truth.

Coverage is averaged over the parameters. A fit that did not converge, or a limit that is NaN,
counts as a miss. With --penalty, the script compares estimates with and without the penalty.

Usage: python benchmarks/default_coverage.py [--replicates 200] [--seed 0] [--penalty] [TEXT ...]
"""

import argparse
import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy import special

import jaxmix as jm

DRAW = {
    "Normal": lambda rng, mean, sd: rng.normal(mean, sd),
    "LogNormal": lambda rng, mu, sigma: rng.lognormal(mu, sigma),
    "Weibull": lambda rng, scale, shape: scale * rng.weibull(shape),
    "Gamma": lambda rng, scale, shape: rng.gamma(shape, scale),
    "Exponential": lambda rng, mean: rng.exponential(mean),
    "Poisson": lambda rng, rate: rng.poisson(rate),
}


class Design(NamedTuple):
    name: str
    truth: dict
    draw: object  # from n and a generator
    fit_many: object
    sizes: tuple


def mixture(name, family, sizes, weight, end=None, labelled=0.0, options=None, **own):
    """A design for the general fit. A weight beyond the family's is a cured or zero fraction."""
    k = len(next(iter(own.values())))

    def draw(n, rng):
        source = rng.choice(len(weight), n, p=weight)
        x = DRAW[family](rng, **{key: np.take(v, source, mode="clip") for key, v in own.items()})
        x = np.where(source < k, x, 0 if family == "Poisson" else np.inf)
        labels = np.where((rng.random(n) < labelled) & (x < (end or np.inf)), source, -1)
        labels = labels if labelled else None
        if end is None:
            return jm.Sample(x, labels=labels)
        return jm.Sample.censored(np.minimum(x, end), x < end, labels=labels)

    fit = functools.partial(jm.fit_many, getattr(jm, family)(), n_components=k, **(options or {}))
    return Design(name, {"weight": weight, **own}, draw, fit, sizes)


def normals(sizes, weight, mean, sd, note="", **rest):
    name = ", ".join(f"{w:g} N({m:g}, {s:g})" for w, m, s in zip(weight, mean, sd, strict=True))
    return mixture(name + note, "Normal", sizes, weight, mean=mean, sd=sd, **rest)


def life_test(name, sizes, **design):
    general = mixture(name, "Exponential", sizes, labelled=1.0, **design)
    return general._replace(fit_many=jm.lifetest.mendenhall_hader_many)


def compound(share, gap, sizes):
    """Anderson's design: a quarter of the rows from each class, and half from the compound."""

    def draw(n, rng):
        labels = np.repeat([0, 1, -1], [n // 4, n // 4, n // 2])
        first = np.where(labels < 0, rng.random(labels.size) < share, labels == 0)
        return rng.normal(gap * first), labels

    truth = {"weight": [share, 1 - share], "intercept": [-(gap**2) / 2], "coef": [[gap]]}
    name = f"Anderson, share {share:g}, classes {gap:g} apart"
    return Design(name, truth, draw, jm.anderson.fit_many, sizes)


def regression(name, family, sizes, end=None, options=None, **truth):
    """A design in one covariate. A parameter given as (intercepts, slopes) depends on it."""
    lines = {key: np.array(value, float) for key, value in truth.items() if np.ndim(value) == 2}
    k = len(truth[next(key for key in truth if key != "weight")][0])

    def draw(n, rng):
        x = rng.normal(size=n)
        rows = {key: np.outer(value, 1 + 0 * x) for key, value in truth.items() if key not in lines}
        for key, (intercepts, slopes) in lines.items():
            link = intercepts[:, None] + np.outer(slopes, x)
            rows[key] = link if key == "mean" else np.exp(link)
        weight = special.softmax(np.log(rows.pop("weight")), 0)
        source = (rng.random(n) > weight.cumsum(0)[:-1]).sum(0)
        own = np.minimum(source, k - 1), np.arange(n)
        y = DRAW[family](rng, **{key: value[own] for key, value in rows.items()})
        y = np.where(source < k, y, 0 if family == "Poisson" else np.inf)
        if end is None:
            return jm.Sample(y, covariates={"x": x})
        return jm.Sample.censored(np.minimum(y, end), y < end, covariates={"x": x})

    keys = {key: value for key, value in truth.items() if key not in lines}
    for key, (intercepts, slopes) in lines.items():
        keys |= {f"{key}:intercept": intercepts, f"{key}:x": slopes}
    options = {"n_components": k, "predictors": dict.fromkeys(lines, "x"), **(options or {})}
    fit = functools.partial(jm.fit_many, getattr(jm, family)(), **options)
    return Design(f"regression: {name}", keys, draw, fit, sizes)


SHARED, CURE = {"shared": ("sd",)}, {"cure": True}
# fmt: off
OVERLAPPING = [
    normals((100, 450), [0.5, 0.5], [0, 2], [1, 1]),
    normals((70, 350), [0.35, 0.65], [0, 3.9], [1, 1.8]),
    normals((120, 450), [0.85, 0.15], [0, 2.6], [1, 0.6]),
    normals((60,), [0.25, 0.75], [0, 3.7], [1, 1.1]),
]
DESIGNS = [
    *OVERLAPPING,
    normals((110,), [0.92, 0.08], [0, 6], [1, 0.4]),
    normals((120,), [0.3, 0.45, 0.25], [0, 3.5, 8], [1, 0.9, 1.4]),
    normals((60, 300), [0.3, 0.7], [0, 2.2], [1, 1], "; shared sd", options=SHARED),
    normals((80, 300), [0.4, 0.6], [0, 1.8], [1, 1.4], "; 15% labelled", labelled=0.15),
    normals((500,), [0.5, 0.5], [0, 1.5], [1, 1], "; very close"),
    normals((125,), [0.8, 0.2], [0, 1.2], [1, 0.25], "; nested"),
    normals((90,), [0.8, 0.2], [0, 3.3], [1, 1], "; uneven"),
    mixture("Weibull, 30% cured, short follow-up", "Weibull", (60, 400), [0.7, 0.3], end=13,
            options=CURE, scale=[10], shape=[1.6]),
    mixture("Weibull, 30% cured, long follow-up", "Weibull", (60,), [0.7, 0.3], end=22,
            options=CURE, scale=[10], shape=[1.6]),
    mixture("censored Weibulls", "Weibull", (110, 400), [0.3, 0.7], end=14,
            scale=[2.5, 10], shape=[1.3, 3.5]),
    mixture("censored lognormals", "LogNormal", (110,), [0.45, 0.55], end=14,
            mu=[0, 1.9], sigma=[0.7, 0.5]),
    mixture("gammas", "Gamma", (120,), [0.6, 0.4], scale=[1, 0.8], shape=[4, 14]),
    mixture("exponentials", "Exponential", (120, 450), [0.55, 0.45], mean=[1, 7]),
    mixture("Poissons", "Poisson", (80, 400), [0.65, 0.35], rate=[2.5, 6]),
    mixture("Poisson, 20% extra zeros", "Poisson", (60, 400), [0.8, 0.2],
            options={"zero_inflated": True}, rate=[1.8]),
    life_test("tagged life test", (40, 120), weight=[0.3, 0.7], mean=[150, 400], end=500),
    compound(0.08, 1.8, (120, 480)),
    compound(0.4, 1.2, (120,)),
    regression("crossing lines", "Normal", (80, 400), weight=[0.4, 0.6],
               mean=([0, 2], [1, -1]), sd=[0.7, 1]),
    regression("close lines", "Normal", (100, 400), weight=[0.5, 0.5],
               mean=([0, 2.4], [1, 1.3]), sd=[1, 1]),
    regression("Poisson experts", "Poisson", (100, 400), weight=([0, 0], [0, 1]),
               rate=([0.7, 1.9], [0.4, 0.1])),
    regression("zero-inflated Poisson", "Poisson", (120,), options={"zero_inflated": True},
               weight=([0, -1], [0, 0.8]), rate=([0.9], [0.4])),
    regression("Weibull cure model", "Weibull", (150,), end=20, options=CURE,
               weight=([0, -0.8], [0, 0.7]), scale=([2.2], [0.3]), shape=[1.6]),
]
SEPARATED = [
    normals((40,), [0.5, 0.5], [0, 5], [1, 1]),
    normals((100,), [0.2, 0.8], [0, 5], [1, 1]),
    normals((100,), [0.8, 0.2], [0, 9], [1, 2.5]),
    normals((400,), [0.95, 0.05], [0, 4.5], [1, 0.5]),
    normals((60,), [1 / 3] * 3, [0, 6, 12], [1, 1, 1]),
    normals((60,), [1 / 3, 2 / 3], [0, 5], [1, 1], "; shared sd", options=SHARED),
    mixture("Poissons", "Poisson", (80,), [0.75, 0.25], rate=[3, 18]),
    mixture("gammas", "Gamma", (70,), [0.3, 0.7], scale=[1, 0.8], shape=[4, 30]),
    mixture("censored Weibulls", "Weibull", (80,), [0.25, 0.75], end=12,
            scale=[1, 10], shape=[1.5, 5]),
    regression("lines", "Normal", (80,), weight=[0.4, 0.6], mean=([0, 6], [1, 0]), sd=[1, 1]),
]
# fmt: on


def simulate(design, n, args):
    rng = np.random.default_rng([args.seed, n, *design.name.encode()])
    return [design.draw(n, rng) for _ in range(args.replicates)]


def covered(limits, truth):
    """The share of one fit's intervals that hold the truth."""
    hits = {
        key: (limits[key][..., 0] <= t) & (t <= limits[key][..., 1]) for key, t in truth.items()
    }
    # The first logit is the reference, and is right by definition.
    return np.concatenate(
        [hit.ravel()[int("weight:" in key) :] for key, hit in hits.items()]
    ).mean()


def coverage(designs, args):
    print("| Design | n | OK | Wald | Default | Default, OK fits |\n|---|---|---|---|---|---|")
    for design, n in ((d, n) for d in designs for n in d.sizes):
        fits = design.fit_many(simulate(design, n, args))
        wald, default = (
            np.array([f.converged and covered(f.confint(method=m), design.truth) for f in fits])
            for m in ("wald", "auto")
        )
        ok = fits.stderr_valid
        among_ok = f"{100 * default[ok].mean():.1f}" if ok.mean() >= 0.25 else ""
        cells = f"{ok.mean():.0%} | {100 * wald.mean():.1f} | {100 * default.mean():.1f}"
        print(f"| {design.name} | {n} | {cells} | {among_ok} |", flush=True)


def alarms(args):
    one = mixture("one normal", "Normal", (30, 100, 450), [0.5, 0.5], mean=[0, 0], sd=[1, 1])
    line = regression("one", "Normal", one.sizes, weight=[1, 1], mean=([0, 0], [1, 1]), sd=[1, 1])
    needless = {"one normal fitted as two": [one], "one line fitted as two": [line]}
    for title, designs in (needless | {"well separated": SEPARATED}).items():
        cells = [(d, n) for d in designs for n in d.sizes]
        shares = [d.fit_many(simulate(d, n, args)).stderr_valid.mean() for d, n in cells]
        each = ", ".join(f"{share:.1%}" for share in shares)
        print(f"OK, {title}: {np.mean(shares):.1%} in all ({each})", flush=True)


def penalty(args):
    print("Root mean square errors, without and with penalty=1\n")
    print("| Design | n | weight | mean / sd | log sd |\n|---|---|---|---|---|")
    unequal = normals((100,), [0.7, 0.3], [0, 2], [1, 0.2])
    for design, n in ((d, n) for d in [*OVERLAPPING, unequal] for n in d.sizes):
        data, true, errors = simulate(design, n, args), design.truth, []
        for strength in (0, 1):
            fits = design.fit_many(data, penalty=strength)
            p = {key: value[fits.converged] for key, value in fits.params.items()}
            misses = (
                p["weight"] - true["weight"],
                (p["mean"] - true["mean"]) / true["sd"],
                np.log(p["sd"] / true["sd"]),
            )
            errors.append([np.sqrt(np.mean(miss**2)) for miss in misses])
        cells = " | ".join(f"{a:.2f}, {b:.2f}" for a, b in zip(*errors, strict=True))
        print(f"| {design.name} | {n} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--penalty", action="store_true")
    parser.add_argument("text", nargs="*", help="keep the designs so named; 'alarms' for statuses")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jm.FitWarning)
    if args.penalty:
        return penalty(args)
    if not args.text or "alarms" in args.text:
        alarms(args)
    return coverage([d for d in DESIGNS if any(t in d.name for t in args.text or [""])], args)


if __name__ == "__main__":
    main()
