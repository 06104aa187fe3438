"""False alarms and power of Anderson's checks, and the coverage of intervals under separation.

    python benchmarks/anderson_checks.py [right] [wrong] [large] [real] [--replicates 300]

`right` and `wrong` count MISSPECIFIED fits where the model holds and where it does not. `large`
shows what passes in a huge sample. `real` labels half of the rows of scikit-learn's data sets,
and draws bags of 200 from the other half, with proportions that are uniform on the simplex.
"""

import argparse
import dataclasses
import warnings

import numpy as np
from scipy.special import expit
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxmix import FitWarning, Status, anderson

SPLITS, BAGS, BAG = 10, 5, 200


@dataclasses.dataclass(frozen=True)
class Design:
    """Classes with unit normal features, each `distance` from the first, unless changed."""

    labelled: int = 200  # of each class
    compound: int = 400
    shares: tuple[float, ...] = (0.3, 0.7)
    features: int = 1
    distance: float = 2.0
    kind: str = "normal"  # or "binary", "skewed", "table" or "probability"
    spread: float = 1.0  # of the second class
    shift: tuple[float, ...] = ()  # of the compound's first features
    stray: tuple[float, ...] = ()  # the centre of a class with no labels, a fifth of the compound
    options: dict = dataclasses.field(default_factory=dict)

    def draw(self, rng):
        k = len(self.shares)
        labels = np.repeat([*range(k), -1], [*[self.labelled] * k, self.compound])
        classes = np.where(labels < 0, rng.choice(k, labels.size, p=self.shares), labels)
        centres = self.distance * np.eye(k, self.features, -1)[classes]
        if self.kind == "skewed":
            return rng.exponential(np.exp(centres)), labels
        if self.kind in ("binary", "table"):
            x = 1.0 * (rng.random(centres.shape) < expit(centres - 1.5))
            if self.kind == "binary":
                return x, labels
            cells, counts = np.unique(np.column_stack([x, labels]), axis=0, return_counts=True)
            return cells[:, :-1], cells[:, -1].astype(int), counts
        if self.stray:
            centres[(labels < 0) & (rng.random(labels.size) < 0.2)] = self.stray
        x = rng.normal(centres, np.where(classes == 1, self.spread, 1.0)[:, None])
        x[labels < 0, : len(self.shift)] += self.shift
        if self.kind == "probability":
            x = expit(self.distance * (x - self.distance / 2))
        return x, labels

    def fit(self, replicates):
        rng = np.random.default_rng(1)
        return anderson.fit_many((self.draw(rng) for _ in range(replicates)), **self.options)


RARE = {"shares": (0.97, 0.03), "kind": "probability"}
LARGE = {"labelled": 1000, "compound": 2000}
RIGHT = {
    "10 + 10 + 20 rows": Design(10, 20),
    "30 + 30 + 60 rows": Design(30, 60),
    "200 + 200 + 400 rows": Design(),
    "20 + 20 + 900 rows": Design(20, 900),
    "1000 + 1000 + 2000 rows": Design(**LARGE),
    "no compound": Design(400, 0),
    "a class absent": Design(shares=(1.0, 0.0)),
    "4 sd apart": Design(distance=4),
    "8 sd apart": Design(distance=8),
    "skewed": Design(kind="skewed", distance=1.5),
    "5 features": Design(features=5),
    "20 features": Design(features=20),
    "20 binary features": Design(features=20, kind="binary"),
    "a table of 3 binary features": Design(features=3, kind="table", **LARGE),
    "3 classes": Design(150, 450, (0.2, 0.3, 0.5), 2),
    "4 classes": Design(100, 400, (0.1, 0.2, 0.3, 0.4), 3),
    "penalty 1, 5 sd apart": Design(distance=5, options={"penalty": 1}),
    "penalty 30, 5 features": Design(features=5, options={"penalty": 30}),
    "quadratic, sd 1 and 2": Design(spread=2, options={"quadratic": "full"}),
}
WRONG = {
    "compound shifted 0.7 sd, 1 feature": Design(shift=(0.7,)),
    "shifted 0.5 sd in an idle one of 5": Design(features=5, shift=(0, 0.5)),
    "shifted 0.5 sd in an idle one of 20": Design(features=20, shift=(0, 0.5)),
    "a stray class, 2 sd beyond": Design(stray=(4,)),
    "a stray class, 2 sd aside": Design(features=5, stray=(1, 2, 0, 0, 0)),
    "a stray class, midway": Design(distance=4, stray=(2,)),
    "probabilities": Design(**RARE),
    "probabilities, 4000 rows": Design(**RARE, **LARGE),
    "sd 1 and 2": Design(spread=2),
    "sd 1 and 1.5": Design(spread=1.5),
    "sd 1 and 1.5, 4000 rows": Design(spread=1.5, **LARGE),
}


def alarms(designs, replicates):
    rates = []
    for name, design in designs.items():
        rates.append(np.mean(design.fit(replicates).status == Status.MISSPECIFIED))
        print(f"  {name:<38}{rates[-1]:7.1%}", flush=True)
    print(f"  {'mean':<38}{np.mean(rates):7.2%}")


def large():
    for spread in (1.0, 1.05, 1.1, 1.2):
        fits = Design(50_000, 100_000, spread=spread).fit(10)
        bias, stderr = fits.params["weight"][:, 0].mean() - 0.3, fits.stderr["weight"].mean()
        flagged = np.mean(fits.status == Status.MISSPECIFIED)
        print(f"  sd 1 and {spread:<5}flagged {flagged:4.0%}, bias {bias:+.4f}, error {stderr:.4f}")


def bags(x, y, rng):
    """The features, their scores, the labels and the true proportions of each bag."""
    classifier = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    for split in range(SPLITS):
        known, pool = train_test_split(
            range(len(y)), train_size=0.5, stratify=y, random_state=split
        )
        scores = anderson.cross_scores(classifier, x, np.where(np.isin(range(len(y)), pool), -1, y))
        for truth in rng.dirichlet(np.ones(y.max() + 1), BAGS):
            chances = (truth / np.bincount(y[pool]))[y[pool]]
            rows = np.append(known, rng.choice(pool, BAG, p=chances))
            yield x[rows], scores[rows], np.append(y[known], [-1] * BAG), truth


def real():
    for name in ("wine", "iris", "breast_cancer", "digits"):
        x, y = getattr(datasets, f"load_{name}")(return_X_y=True)
        y = y % 2 if name == "digits" else y
        features, scores, labels, truths = zip(*bags(x, y, np.random.default_rng(1)), strict=True)
        calls = {"cross_scores": (scores, 0)}
        if name == "wine":
            calls |= {"default": (features, 0), "penalty=1": (features, 1)}
        for call, (columns, penalty) in calls.items():
            fits = anderson.fit_many(list(zip(columns, labels, strict=True)), penalty=penalty)
            codes, counts = np.unique(fits.status, return_counts=True)
            line = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
            line += f"; error {np.abs(fits.params['weight'] - truths).mean():.3f}"
            if call == "default":
                line += coverage(fits, np.array(truths))
            print(f"  {name}, {call}: {line}", flush=True)


def coverage(fits, truths):
    text = ""
    for method in ("auto", "profile"):
        lower, upper = np.array([fit.confint(method=method)["weight"] for fit in fits]).T
        covered = (lower <= truths.T) & (upper >= truths.T)
        text += f"; {method} covers {covered.mean():.0%}, width {np.mean(upper - lower):.2f}"
    return text


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--replicates", type=int, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    parts = {
        "right": lambda: alarms(RIGHT, options.replicates),
        "wrong": lambda: alarms(WRONG, options.replicates // 3),
        "large": large,
        "real": real,
    }
    for name in options.parts or parts:
        print(name)
        parts[name]()


if __name__ == "__main__":
    main()
