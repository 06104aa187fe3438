"""The three data sets of the papers that jaxmix implements."""

import csv
from importlib import resources

import numpy as np

from jaxmix._model.sample import Sample

__all__ = ["anderson_example", "arc1_radios", "cohen_example"]


def arc1_radios() -> Sample:
    """Hours to failure of 369 ARC-1 VHF radios, removed from service at 630 hours.

    Label 0 marks the 107 unconfirmed failures and label 1 the 218 confirmed ones; the 44
    survivors are unlabelled. From Mendenhall and Hader (1958), Biometrika 45, 504-520, as
    reprinted by Miller (1964), Mixtures of Distributions, Kansas State University.

    Example:
        >>> jm.datasets.arc1_radios()
        Sample(censored, shape=(369,))
    """
    text = resources.files(__name__).joinpath("radios.csv").read_text(encoding="utf-8")
    rows = list(csv.DictReader(text.splitlines()))
    return Sample.censored(
        [float(row["hours"]) for row in rows],
        [row["failed"] == "1" for row in rows],
        labels=[{"unconfirmed": 0, "confirmed": 1, "": -1}[row["type"]] for row in rows],
    )


def anderson_example() -> tuple[np.ndarray, np.ndarray]:
    """Values and labels: six draws from N(2, 1), six from N(0, 1), and twelve from a compound.

    The compound's rows have the label -1. Its first proportion is 0.25, and its last three
    rows came from the first class. From Anderson (1979), Biometrika 66, 17-26, section 4.2.

    Example:
        >>> x, labels = jm.datasets.anderson_example()
        >>> x.shape, labels[-1].item()
        ((24,), -1)
    """
    first = [1.15, 0.25, 2.31, 2.44, 3.28, 3.34]
    second = [0.74, -0.50, 1.08, 1.34, -0.74, 0.15]
    compound = [-0.23, 0.71, 0.92, -0.53, -0.68, 1.04, 0.61, -0.88, -0.61, 0.59, 2.96, 2.59]
    return np.array(first + second + compound), np.repeat([0, 1, -1], [6, 6, 12])


def cohen_example() -> Sample:
    """1006 values in eleven bins, pooled from normal samples of 334 and 672.

    From Cohen (1967), Technometrics 9, 15-28, Table 2.

    Example:
        >>> jm.datasets.cohen_example()
        Sample(grouped, shape=(11,))
    """
    return Sample.grouped(np.arange(27.5, 72, 4), [1, 5, 20, 52, 86, 98, 200, 363, 164, 15, 2])
