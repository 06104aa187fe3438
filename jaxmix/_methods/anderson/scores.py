"""Out-of-fold log ratios from any classifier, as features for a logistic compound."""

import copy
from typing import Any

import numpy as np

from jaxmix._methods.anderson.features import count_rows
from jaxmix._model.columns import Column, to_labels, whole_number
from jaxmix._model.naming import count_from_one, from_zero, numerals

_FLOOR = 1e-3  # under each probability, so that a confident mistake has a bounded score
_MOST_FOLDS = 1000  # each is a fit of the classifier


def cross_scores(classifier: Any, x: Any, labels: Column, folds: int, seed: int) -> np.ndarray:
    """Each row's log odds against the last class, from a model that never saw its label."""
    if not (hasattr(classifier, "fit") and hasattr(classifier, "predict_proba")):
        raise ValueError(f"the classifier {classifier!r} must have fit and predict_proba methods")
    codes, classes = to_labels(labels)
    if last := count_from_one([codes]):
        codes, classes = from_zero(codes), numerals(last)
    if codes.shape != (count_rows(x),):
        raise ValueError(
            f"labels has shape {codes.shape} but x has {len(x)} rows; give one entry per row"
        )
    found, sizes = np.unique(codes[codes >= 0], return_counts=True)
    if found.size < 2 or found[-1] >= found.size:
        raise ValueError(f"the labels are {found.tolist()}; give two or more classes, from 0 up")
    if sizes.min() < 2:
        name = classes[sizes.argmin()] if classes else int(sizes.argmin())
        raise ValueError(f"class {name!r} has one labelled row; cross-validation needs two")
    folds = whole_number("folds", folds, 2, _MOST_FOLDS)

    # The labelled rows are dealt to the folds class by class; the compound is one more fold.
    order = np.lexsort([np.random.default_rng(seed).random(codes.size), codes])
    fold = np.where(codes < 0, -1, np.argsort(order) % folds)
    scores = np.empty((codes.size, found.size - 1))
    for index in np.unique(fold):
        train, test = np.flatnonzero((fold != index) & (codes >= 0)), np.flatnonzero(fold == index)
        model = copy.deepcopy(classifier)
        model.fit(_take(x, train), codes[train])
        logs = np.log(np.asarray(model.predict_proba(_take(x, test)), float) + _FLOOR)
        logs -= np.log(np.bincount(codes[train]))  # each fold has its own class shares
        scores[test] = logs[:, :-1] - logs[:, -1:]
    return scores


def _take(x: Any, rows: np.ndarray) -> Any:
    if isinstance(x, list | tuple):
        return [x[row] for row in rows]
    return getattr(x, "iloc", x)[rows]
