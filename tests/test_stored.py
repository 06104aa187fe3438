"""Results pickled in each released format still open, whole.

To add a format, run this file as a script. Never rewrite a file that has been released.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import B, qe

import jaxmix as jm
from jaxmix._front.result import _FORMAT

FOLDER = Path(__file__).parent / "stored"
FILES = sorted(FOLDER.glob("format-*.pickle"))


def results():
    radios, bins = jm.datasets.arc1_radios(), jm.datasets.cohen_example()
    return [
        jm.fit(jm.Normal(), B, 2, shared=("sd",)),
        jm.fit_many(jm.Normal(), np.stack([B, 2 * B]), 2),
        jm.mpsd.split(jm.Poisson(), [0, 1, 1, 2, 2, 3, 7, 8, 9, 11, 12, 15]),
        jm.lifetest.mendenhall_hader(radios),
        jm.lifetest.rider_moments(np.append(qe(500, 1), qe(500, 10))),
        jm.anderson.fit(*jm.datasets.anderson_example()),
        jm.anderson.fit_many([jm.datasets.anderson_example()]),
        jm.cohen.moments(bins),
        jm.cohen.conditional_ml(bins),
    ]


def test_the_current_format_is_stored():
    assert FOLDER / f"format-{_FORMAT}.pickle" in FILES


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_stored_results_open(path):
    for fit, params, cov, sizes in pickle.loads(path.read_bytes()):
        np.testing.assert_equal(fit.params, params)
        np.testing.assert_equal(fit.cov, cov)
        assert fit.summary()
        single = fit[0] if np.ndim(fit.status) else fit
        estimator, _, data = single._problem("this test")
        assert estimator.frequencies(data).sum() == np.ravel(sizes)[0]
        assert estimator.prepare(data) is not None


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="newer"):
        object.__new__(jm.MixtureFit).__setstate__({"format": _FORMAT + 1})


if __name__ == "__main__":
    stored = [(fit, fit.params, fit.cov, fit.n_obs) for fit in results()]
    with open(FOLDER / f"format-{_FORMAT}.pickle", "xb") as file:
        pickle.dump(stored, file, protocol=4)
