"""The four classical methods on their papers' data, and a batch of fits."""

import time

import numpy as np

import jaxmix as jm


def show(heading, fit, comparison):
    print(f"\n{heading}\n{'=' * len(heading)}\n{fit.summary()}\n{comparison}", flush=True)


show(
    "Abu-Salih: split counts between two power series populations",
    jm.mpsd.split(jm.Poisson(), [0, 1, 1, 2, 2, 3, 7, 8, 9, 11, 12, 15]),
    "The paper has no example. Trying all subsets gives rates 1.5 and 10.333, sizes 6 and 6.",
)
show(
    "Mendenhall and Hader (1958): ARC-1 radios, unconfirmed and confirmed failures",
    jm.fit(jm.Exponential(), jm.datasets.arc1_radios(), 2),
    "Published: weight 0.3098, means 234.2 and 335.7 hours.",
)
show(
    "Anderson (1979): class proportions in an unlabelled sample",
    jm.anderson.fit(*jm.datasets.anderson_example()),
    "Published: weight 0.19 ± 0.18, intercept -1.95 ± 1.29, slope 1.76 ± 1.02.",
)
show(
    "Cohen (1967): two normals that match four moments",
    jm.cohen.conditional_ml(jm.datasets.cohen_example()),
    "Published, by minimum chi-square: weight 0.359, means 48.30 and 57.69, sds 6.04 and 2.95.",
)

rng = np.random.default_rng(0)
datasets = rng.normal(size=(2000, 500)) + 4 * (rng.random((2000, 500)) < 0.6)
jm.fit_many(jm.Normal(), datasets, 2)  # compiles
started = time.perf_counter()
fits = jm.fit_many(jm.Normal(), datasets, 2)
elapsed = time.perf_counter() - started
show(
    "A batch: 2000 samples of 500 points from 0.4 N(0, 1) + 0.6 N(4, 1)",
    fits,
    f"Once compiled, the batch took {elapsed:.2f} s, global search and standard errors included.",
)
